// Which ions are shown. They are chosen in the mean spectrum, by a typed m/z, in the table or among the strongest.

const MOST_OVERLAID = 3;
const ZOOM_FWHM = 12; // to either side of an ion

function nameOf(ion) {
  return `m/z ${ion.mz.toFixed(page.decimals)}`;
}

function least(items, measure) {
  return items.reduce((best, item) => (measure(item) < measure(best) ? item : best), items[0]);
}

class Explorer {
  constructor(section) {
    this.section = section;
    this.canvas = section.querySelector("canvas");
    this.chosen = [];
    this.layers = [];
    this.table = new IonTable(section.querySelector(".scroll"), {
      choose: (ion) => this.choose(ion),
      toggle: (ion) => this.toggle(ion),
    });
    for (const [kind, list] of Object.entries(page.lists)) for (const ion of list.ions) ion.kind = kind;
    this.listen();
    this.useList(page.first_list);
  }

  listen() {
    const { section, canvas } = this;
    for (const radio of section.querySelectorAll("[name=kind]")) radio.onchange = () => this.useList(radio.value);
    const form = section.querySelector("form");
    const typed = form.elements.mz;
    form.onsubmit = (event) => {
      event.preventDefault();
      this.findTyped(typed.value, event.submitter?.value === "add");
    };
    typed.onkeydown = (event) => {
      if (event.key !== "Enter" || !event.shiftKey) return;
      event.preventDefault();
      this.findTyped(typed.value, true);
    };
    const readout = section.querySelector(".readout");
    canvas.onpointermove = (event) => {
      const [index, name] = placeAt(canvas, event);
      readout.value = `${name}: ${this.layers.map(({ ion, levels }) => describeLevel(ion, levels[index])).join(", ")}`;
    };
    canvas.onpointerleave = () => (readout.value = "");
    if (!page.image) new ResizeObserver(() => this.paint()).observe(canvas);
  }

  useList(kind) {
    this.kind = kind;
    this.table.list(page.lists[kind].ions);
  }

  say(text) {
    this.section.querySelector("[role=status]").textContent = text;
  }

  /** Takes "885.549", "885,549" or "m/z 885.549". A rounded number stands for all that round to it. */
  findTyped(text, add) {
    const number = /^(?:m\/z)?\s*(\d+)(?:[.,](\d*))?$/i.exec(text.trim());
    if (!number) return this.say("Type one m/z, such as 885.549.");
    const decimals = number[2] ?? "";
    const ion = this.find(Number(`${number[1]}.${decimals}`), 0.5 * 10 ** -decimals.length, add);
    if (ion && (ion.mz < range[0] || ion.mz > range[1])) zoomTo(ion);
  }

  /** Shows the strongest ion within `reach` of an m/z, or else the nearest within a peak width. */
  find(value, reach, add) {
    const distance = (ion) => Math.abs(ion.mz - value);
    const candidates = Object.values(page.lists).flatMap((list) => list.ions);
    const within = candidates.filter((ion) => distance(ion) <= reach);
    const nearest = least(candidates, distance);
    // An amount sums an envelope, so features are the ones to compare. A compound then stands for its first.
    const heights = within.filter((ion) => ion.kind !== "compound");
    let ion = least(heights.length ? heights : within, (each) => -each.mean);
    const leftOut = Object.values(page.lists).flatMap((list) => list.left_out);
    const missing = least(leftOut, (mz) => Math.abs(mz - value));
    if (!ion && Math.abs(missing - value) < Math.min(distance(nearest), Math.max(reach, nearest.fwhm))) {
      return this.say(`m/z ${missing.toFixed(page.decimals)} did not fit on this page. An export has all the ions.`);
    }
    if (!ion && distance(nearest) > nearest.fwhm) {
      return this.say(`There is no ion at m/z ${brief(value, 8)}. The nearest is ${nameOf(nearest)}.`);
    }
    ion ??= nearest;
    ion = page.lists[this.kind].ions.find((each) => Math.abs(each.mz - ion.mz) < 1e-5) ?? ion;
    if (!add) this.choose(ion);
    else if (!this.chosen.includes(ion)) this.toggle(ion);
    return ion;
  }

  choose(ion) {
    this.table.reveal(ion);
    return this.show([ion], `Showing ${nameOf(ion)}.`);
  }

  toggle(ion) {
    const others = this.chosen.filter((each) => each !== ion);
    if (!others.length) return this.show([ion], `Showing ${nameOf(ion)}.`);
    if (this.chosen.includes(ion)) return this.show(others, `Removed ${nameOf(ion)}.`);
    if (others.length === MOST_OVERLAID) return this.show(others, "Three ions are overlaid. Remove one first.");
    return this.show([...others, ion], `Added ${nameOf(ion)}.`);
  }

  async show(chosen, message) {
    this.chosen = chosen;
    this.section.ariaBusy = "true";
    this.table.mark(chosen);
    const layers = await Promise.all(chosen.map(async (ion) => ({ ion, levels: await levelsOf(ion) })));
    if (this.chosen !== chosen) return; // overtaken by a later choice
    this.layers = layers;
    this.paint();
    this.drawLegend();
    this.canvas.ariaLabel = chosen.map(nameOf).join(", ");
    plots[0].marks = chosen.map((ion) => ion.mz);
    plots[0].draw();
    this.say(message);
    this.section.ariaBusy = "false";
  }

  paint() {
    const paintLayers = page.image ? paintImage : paintBars;
    paintLayers(this.canvas, this.layers.map((layer) => layer.levels));
  }

  drawLegend() {
    const legend = this.section.querySelector(".legend");
    const hadFocus = legend.contains(document.activeElement);
    const colours = coloursOf(this.chosen.length);
    const entries = this.chosen.map((ion, layer) => {
      const ramp = element("i", { className: "ramp" });
      if (colours) ramp.style.background = `linear-gradient(to right, ${page.image ? "black" : `rgb(${colours[layer]})`}, rgb(${colours[layer]}))`;
      const kind = ion.kind === "compound" ? `compound, ${ion.charge ? `charge ${ion.charge}` : "no pattern"}` : ion.kind;
      const name = element("a", { href: "#mean", title: "Show it in the spectra", onclick: () => zoomTo(ion) }, nameOf(ion));
      const entry = element("li", {}, name, element("small", {}, kind), "0", ramp, element("span", {}, brief(ion.top, 3)));
      if (this.chosen.length > 1) {
        entry.append(element("button", { ariaLabel: `Remove ${nameOf(ion)}`, onclick: () => this.toggle(ion) }, "×"));
      }
      return entry;
    });
    legend.replaceChildren(...entries);
    if (hadFocus) legend.querySelector("a").focus();
  }
}

function zoomTo(ion) {
  show(ion.mz - ZOOM_FWHM * ion.fwhm, ion.mz + ZOOM_FWHM * ion.fwhm);
}

if (page.first_list) {
  const explorer = new Explorer(document.getElementById("explorer"));
  const { ions } = page.lists[page.first_list];
  plots[0].pick = (value, reach, add) => explorer.find(value, reach, add);
  for (const link of document.querySelectorAll("a[data-rank]")) {
    const ion = ions[link.dataset.rank];
    link.onclick = () => {
      zoomTo(ion);
      explorer.choose(ion);
    };
    const canvas = link.querySelector("canvas");
    if (canvas) paintImage(canvas, [await levelsOf(ion)]);
  }
  await explorer.choose(ions[0]);
}
