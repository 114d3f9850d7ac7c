// The sortable table of ions. It is one stop for the Tab key, and makes its rows only as they come into view.

const ROWS_AT_ONCE = 100;
const byName = new Intl.Collator("en", { numeric: true });

class IonTable {
  constructor(box, { choose, toggle }) {
    this.box = box;
    this.body = box.querySelector("tbody");
    this.choose = choose;
    this.toggle = toggle;
    this.order = { key: "mean", sign: -1 };
    this.chosen = [];
    for (const heading of box.querySelectorAll("th[data-key]")) {
      heading.querySelector("button").onclick = () => this.sortBy(heading.dataset.key);
    }
    box.onscroll = () => {
      if (box.scrollTop + 2 * box.clientHeight > box.scrollHeight) this.makeRows(this.body.rows.length);
    };
    this.body.onkeydown = (event) => this.onKey(event);
  }

  list(ions) {
    const { key, sign } = this.order;
    this.ions = [...ions].sort((a, b) => sign * (key === "name" ? byName.compare(a.name, b.name) : a[key] - b[key]));
    this.box.classList.toggle("named", ions.some((ion) => ion.name));
    this.box.classList.toggle("charged", ions.some((ion) => ion.charge !== null));
    for (const heading of this.box.querySelectorAll("th[data-key]")) {
      heading.ariaSort = heading.dataset.key !== key ? null : sign > 0 ? "ascending" : "descending";
    }
    this.body.replaceChildren();
    this.box.scrollTop = 0;
    this.makeRows(0);
    this.mark(this.chosen);
  }

  sortBy(key) {
    const firstSign = key === "mz" || key === "name" ? 1 : -1;
    this.order = { key, sign: key === this.order.key ? -this.order.sign : firstSign };
    this.list(this.ions);
  }

  /** Makes the rows up to an index, and some more. */
  makeRows(index) {
    this.body.append(...this.ions.slice(this.body.rows.length, index + ROWS_AT_ONCE).map((ion) => this.row(ion)));
  }

  row(ion) {
    const tick = element("input", { type: "checkbox", tabIndex: -1, ariaLabel: `Overlay ${nameOf(ion)}` });
    tick.checked = this.chosen.includes(ion);
    const row = element(
      "tr",
      { tabIndex: -1, className: tick.checked ? "chosen" : "" },
      element("td", {}, tick),
      ...(ion.name ? [element("td", { className: "name", title: ion.name }, ion.name)] : []),
      element("th", { scope: "row" }, ion.mz.toFixed(page.decimals)),
      element("td", { className: "charge" }, ion.charge || "–"),
      element("td", {}, brief(ion.mean, 3)),
      element("td", {}, brief(ion.highest, 3)),
      element("td", {}, `${brief(100 * ion.present, 2)}%`),
    );
    row.onclick = (event) => (event.target === tick || event.shiftKey ? this.toggle(ion) : this.choose(ion));
    return row;
  }

  /** Ticks the chosen ions. The Tab key leads to the row that has the focus, or else to the last chosen. */
  mark(chosen) {
    this.chosen = chosen;
    const rows = [...this.body.rows];
    const focused = document.activeElement.closest("tr");
    const stop = rows.includes(focused) ? focused : (rows[this.ions.indexOf(chosen.at(-1))] ?? rows[0]);
    rows.forEach((row, index) => {
      row.querySelector("input").checked = chosen.includes(this.ions[index]);
      row.classList.toggle("chosen", chosen.includes(this.ions[index]));
      row.tabIndex = row === stop ? 0 : -1;
    });
  }

  /** Scrolls the table, and not the page, to an ion. */
  reveal(ion) {
    const index = this.ions.indexOf(ion);
    if (index < 0) return;
    this.makeRows(index);
    const top = this.body.rows[index].offsetTop - this.box.scrollTop;
    if (top < 30 || top > this.box.clientHeight - 30) this.box.scrollTop += top - this.box.clientHeight / 2;
  }

  onKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const index = event.target.closest("tr").sectionRowIndex;
    const steps = { ArrowUp: -1, ArrowDown: 1, PageUp: -10, PageDown: 10, Home: -Infinity, End: Infinity };
    if (event.key in steps) {
      const next = Math.min(Math.max(index + steps[event.key], 0), this.ions.length - 1);
      this.makeRows(next);
      this.body.rows[next].focus();
      this.mark(this.chosen);
    } else if (event.key === "Enter") this.choose(this.ions[index]);
    else if (event.key === " ") this.toggle(this.ions[index]);
    else return;
    event.preventDefault();
  }
}
