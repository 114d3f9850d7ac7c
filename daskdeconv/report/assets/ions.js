// Which ions are shown. They are chosen in the mean spectrum, by a typed name or m/z, in the table or among the strongest.

const MOST_OVERLAID = 3;
const ZOOM_FWHM = 12; // to either side of an ion

function mzOf(ion) {
  return `m/z ${ion.mz.toFixed(page.decimals)}`;
}

function nameOf(ion) {
  return ion.name ?? mzOf(ion);
}

function plain(name) {
  return name.toLowerCase().replace(/\s/g, "");
}

function least(items, measure) {
  return items.reduce((best, item) => (measure(item) < measure(best) ? item : best), items[0]);
}

class Explorer {
  constructor(section) {
    this.section = section;
    this.canvases = [...section.querySelectorAll("canvas")]; // one for each section
    this.contrast = section.querySelector("[name=contrast]");
    this.byTic = section.querySelector("[name=tic]");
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
    const { section, canvases } = this;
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
    canvases.forEach((canvas, panel) => {
      canvas.onpointermove = (event) => {
        const [index, name] = placeAt(canvas, panel, event);
        readout.value = `${name}: ${this.layers.map(({ values }) => describeValue(values[index])).join(", ")}`;
      };
      canvas.onpointerleave = () => (readout.value = "");
    });
    if (!page.panels) new ResizeObserver(() => this.paint()).observe(canvases[0]);
    this.contrast.oninput = () => this.paint();
    if (this.byTic) this.byTic.onchange = () => this.show(this.chosen, "");
    section.querySelector("[name=save]").onclick = () => {
      savePicture(section.querySelector(".picture"), this.chosen.map(nameOf).join(" + "));
    };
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
    const wanted = plain(text);
    const target =
      page.targets.find(({ name }) => name === text.trim()) ??
      page.targets.find(({ name }) => plain(name) === wanted) ??
      (wanted && !number && page.targets.find(({ name }) => plain(name).includes(wanted)));
    if (target) return this.findTarget(target, add);
    if (!number) return this.say(`Type ${page.targets.length ? "the name of a target, or " : ""}one m/z, such as 885.549.`);
    const decimals = number[2] ?? "";
    keepInView(this.find(Number(`${number[1]}.${decimals}`), 0.5 * 10 ** -decimals.length, add));
  }

  findTarget({ name, note, is_found }, add) {
    if (!is_found) return this.say(`${name} is ${note}.`);
    const ion = page.lists.target?.ions.find((each) => each.name === name);
    if (!ion) return this.say(`${name} did not fit on this page. An export has all the ions.`);
    this.take(ion, add);
    keepInView(ion);
  }

  take(ion, add) {
    if (!add) this.choose(ion);
    else if (!this.chosen.includes(ion)) this.toggle(ion);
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
    this.take(ion, add);
    return ion;
  }

  choose(ion) {
    this.table.reveal(ion);
    const note = page.targets.find(({ name }) => name === ion.name)?.note;
    return this.show([ion], `Showing ${nameOf(ion)}${note ? `, the ${note}` : ""}.`);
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
    const byTic = Boolean(this.byTic?.checked);
    const layers = await Promise.all(chosen.map((ion) => layerOf(ion, byTic)));
    if (this.chosen !== chosen) return; // overtaken by a later choice
    this.layers = layers;
    this.paint();
    this.showMeans();
    for (const canvas of this.canvases) canvas.ariaLabel = chosen.map(nameOf).join(", ");
    plots[0].marks = chosen.map((ion) => ion.mz);
    plots[0].draw();
    this.say(message);
    this.section.ariaBusy = "false";
  }

  paint() {
    for (const layer of this.layers) layer.top = Math.min(layer.usualTop / 2 ** this.contrast.value, layer.highest);
    if (page.panels) this.canvases.forEach((canvas, panel) => paintImage(canvas, this.layers, panel));
    else paintBars(this.canvases[0], this.layers);
    this.drawLegend();
  }

  /** Under each section of a study. Its bar is that of the first ion. */
  showMeans() {
    const means = this.layers.map(({ ion, byTic }) => ion.section_means?.[Number(byTic)]);
    this.section.querySelectorAll(".panels figure").forEach((figure, section) => {
      const own = means.map((each) => (each[section] === null ? "n/a" : brief(each[section], 3)));
      figure.querySelector(".mean").textContent = `mean ${own.join(", ")}`;
      figure.querySelector(".amount i").style.width = `${(100 * means[0][section]) / Math.max(...means[0]) || 0}%`;
    });
  }

  drawLegend() {
    const legend = this.section.querySelector(".legend");
    const hadFocus = legend.contains(document.activeElement);
    const entries = this.layers.map(({ ion, top, byTic }, layer) => {
      const kind = ion.kind === "compound" ? `compound, ${ion.charge ? `charge ${ion.charge}` : "no pattern"}` : ion.kind;
      const remark = element("small", {}, ion.name ? mzOf(ion) : kind, byTic ? ", over TIC" : "");
      const name = element("a", { href: "#mean", title: "Show it in the spectra", onclick: () => zoomTo(ion) }, nameOf(ion));
      const entry = element("li", {}, name, remark, "0", rampOf(layer, this.layers.length), element("span", {}, brief(top, 3)));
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

function keepInView(ion) {
  if (ion && (ion.mz < range[0] || ion.mz > range[1])) zoomTo(ion);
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
    if (canvas) paintImage(canvas, [await layerOf(ion, false)], 0);
  }
  for (const link of document.querySelectorAll("a[data-target]")) {
    link.onclick = () => explorer.findTarget(page.targets[link.dataset.target], false);
  }
  await explorer.choose(ions[0]);
}
