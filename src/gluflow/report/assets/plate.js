// The plate as a grid of wells, and the small plates of an index. Both leave their data in `gluflow.plate`.
"use strict";
{
  const { element, format } = gluflow;
  const [WIDTH, HEIGHT] = [96, 72];
  const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
  document.head.append(element("style", {}, `
    .wells { display: grid; grid-template-columns: 16px repeat(var(--columns), minmax(0, 1fr)); gap: 3px; text-align: center; font-size: 12px; }
    .wells > span { align-self: center; color: var(--faint); }
    .wells > div { display: flex; gap: 1px; min-height: 18px; border-radius: 4px; background: var(--paper); }
    .wells button { position: relative; flex: 1; min-width: 0; padding: 0; aspect-ratio: 4 / 3; overflow: hidden; border-radius: 4px; }
    .wells canvas { position: absolute; inset: 0; width: 100%; height: 100%; object-fit: contain; }
    .wells .selected { outline: 3px solid #e07b00; }
    .wells .flagged::after { content: "!"; position: absolute; top: 0; right: 0; padding: 0 4px; background: var(--failed); color: #fff; }
    .small-plates { display: grid; grid-template-columns: repeat(auto-fill, minmax(340px, 1fr)); gap: 16px; }
    .small-plates button { font-size: 0; }
    .controls label { color: var(--faint); } .controls input[type=number] { width: 90px; }`));

  const isNumber = (value) => typeof value === "number" && Number.isFinite(value);
  const range = (values) => values.reduce(([low, high], v) => (isNumber(v) ? [Math.min(low, v), Math.max(high, v)] : [low, high]), [Infinity, -Infinity]);
  const share = (value, [low, high]) => (high > low ? (value - low) / (high - low) : 0.5);
  const hue = (index) => `hsl(${index * 137.5} 65% 70%)`;
  function viridis(part) {
    const step = Math.min(3, Math.floor(4 * part));
    return `rgb(${VIRIDIS[step].map((from, i) => from + (4 * part - step) * (VIRIDIS[step + 1][i] - from))})`;
  }

  // A labelled menu whose entries can be replaced, keeping the choice if it is still there.
  gluflow.choice = (place, label, names, onchange) => {
    const menu = element("select", { ariaLabel: label, onchange });
    menu.offer = (offered, preferred) => {
      const kept = [menu.value, preferred].find((name) => offered.includes(name)) ?? offered[0];
      menu.replaceChildren(...offered.map((name) => new Option(name, name)));
      menu.value = kept;
    };
    menu.offer(names);
    place.append(element("label", {}, `${label} `, menu));
    return menu;
  };

  // The rows and columns of the plate that holds `wells`.
  gluflow.plateShape = (wells) => {
    const { PRow, PCol, logicalWellIndex: index } = gluflow.plate.columns;
    const isLarge = (well) => index[well] && (PRow[well] > 8 || PCol[well] > 12 || index[well] !== 12 * (PRow[well] - 1) + PCol[well]);
    return wells.some(isLarge) ? [16, 24] : [8, 12];
  };
  gluflow.rowLetter = (row) => String.fromCharCode(65 + row);

  // Returns a button for each of `wells`. Those of unknown place follow below the plate.
  function grid(place, wells, onclick) {
    const { keys, columns: { logicalWellIndex: places } } = gluflow.plate;
    const [height, width] = gluflow.plateShape(wells);
    const unplaced = wells.filter((well) => !places[well]);
    const first = unplaced.length < wells.length ? height * width : 0;
    const cells = Array.from({ length: first + unplaced.length }, () => element("div"));
    const heads = Array.from({ length: first ? width + 1 : 0 }, (_, column) => element("span", {}, column || ""));
    place.append(element("div", { className: "wells", style: `--columns: ${width}` }, ...heads, ...cells.flatMap((cell, index) => (
      index % width ? [cell] : [element("span", {}, index < first ? gluflow.rowLetter(index / width) : "?"), cell]))));
    return wells.map((well) => cells[places[well] ? places[well] - 1 : first + unplaced.indexOf(well)]
      .appendChild(element("button", { ariaLabel: keys[well], title: keys[well], onclick: () => onclick(well) })));
  }

  // Numbers get a colour scale, and anything else a colour for each distinct value. Returns the legend.
  function colour(buttons, values) {
    const limits = range(values);
    const kinds = [...new Set(values)];
    buttons.forEach((button, well) => {
      const value = values[well];
      const part = isNumber(value) ? share(value, limits) : 1;
      const background = isNumber(value) ? viridis(part) : value && hue(kinds.indexOf(value));
      Object.assign(button.style, { background: background || "", color: part < 0.6 ? "#fff" : "" });
      button.replaceChildren(format(isNumber(value) ? Number(value.toPrecision(3)) : value));
      button.title = `${button.ariaLabel}: ${format(value)}`;
    });
    const bar = element("span", { style: `display: inline-block; width: 120px; height: 10px; background: linear-gradient(90deg, ${[0, 0.25, 0.5, 0.75, 1].map(viridis)})` });
    return isNumber(limits[0]) ? [`${format(limits[0])} `, bar, ` ${format(limits[1])}`] : [];
  }

  function canvas(button, width = 2 * WIDTH, height = 2 * HEIGHT) {
    button.style.background = "";
    button.replaceChildren(element("canvas", { width, height }));
    return button.firstChild.getContext("2d");
  }

  function curves(buttons, lines, unit) {
    const limits = range(lines.flatMap((line) => range([...(line ?? [])])));
    buttons.forEach((button, well) => {
      const pen = Object.assign(canvas(button), { strokeStyle: gluflow.palette[0], lineWidth: 3 });
      lines[well]?.forEach((y, x, all) => pen.lineTo(2 * WIDTH * x / (all.length - 1), 2 * HEIGHT * (0.95 - 0.9 * share(y, limits))));
      pen.stroke();
    });
    return [`One scale for all wells: ${format(limits[0])} to ${format(limits[1])} ${unit}`];
  }

  function paint(button, { shape: [height, width], values }, rgb) {
    const picture = new ImageData(width, height);
    values.forEach((value, pixel) => picture.data.set([...rgb(value), 255], 4 * pixel));
    canvas(button, width, height).putImageData(picture, 0, 0);
    button.style.background = "#000";
  }
  const grey = (limits) => (value) => Array(3).fill(255 * Math.max(0, share(value, limits)) ** 0.65);

  // A frame of the low-rank movie.
  gluflow.previewFrame = ({ images, courses }, frame) => {
    const values = new Float32Array(images[0].values.length);
    images.forEach((image, k) => {
      const weight = courses.values[frame * images.length + k];
      for (let pixel = 0; pixel < values.length; pixel++) values[pixel] += weight * image.values[pixel];
    });
    return { shape: images[0].shape, values };
  };

  async function play(buttons, previews, legend, stillWanted) {
    const limits = previews.map((preview) => preview && range([...gluflow.previewFrame(preview, 0).values]));
    for (let frame = 0; stillWanted(); frame++) {
      previews.forEach((preview, well) => preview && paint(buttons[well],
        gluflow.previewFrame(preview, frame % preview.frames.length), grey([limits[well][0], 1.5 * limits[well][1] - 0.5 * limits[well][0]])));
      const frames = previews.find(Boolean)?.frames ?? [0];
      legend.replaceChildren(`Low-rank movies, frame ${frames[frame % frames.length] + 1}`);
      await new Promise((resume) => setTimeout(resume, 80));
    }
  }

  function histograms(buttons, feature) {
    const [wells, values] = [gluflow.plate.synapses.well, gluflow.plate.synapses[feature] ?? []];
    const sorted = [...values].filter(isNumber).sort((a, b) => a - b);
    const limits = [0.005, 0.995].map((part) => sorted[Math.floor(part * sorted.length)]);
    const counts = buttons.map(() => Array(16).fill(0));
    values.forEach((value, row) => isNumber(value) && counts[wells[row]][Math.max(0, Math.min(15, Math.floor(16 * share(value, limits))))]++);
    const most = range(counts.flat())[1];
    buttons.forEach((button, well) => {
      const pen = Object.assign(canvas(button), { fillStyle: gluflow.palette[0] });
      counts[well].forEach((count, bin) => pen.fillRect(bin * WIDTH / 8, 2 * HEIGHT, WIDTH / 8 - 1, -1.9 * HEIGHT * count / most));
    });
    return [`${format(limits[0])} to ${format(limits[1])}; the tallest bar is ${most} synapses`];
  }

  gluflow.parts.plate = (place, { keys, columns, conditions, details, names, synapses }) => {
    const byName = gluflow.rows(synapses).map((values, column) => [["well", ...names][column], values]);
    gluflow.plate = { keys, columns, conditions, details, names, synapses: Object.fromEntries(byName) };
    const controls = place.appendChild(element("div", { className: "controls" }));
    const buttons = grid(place, [...keys.keys()], (well) => gluflow.select("well", keys[well]));
    const load = (name) => Promise.all(details.map(({ lazy }) => lazy && gluflow.revive(lazy[name])));
    const folded = (row) => () => curves(buttons, details.map((well) => well.folded && gluflow.rows(well.folded)[row]), "ΔF/F");
    const pictures = (items, draw) => {
      items.forEach((item, well) => (item ? draw(buttons[well], item) : canvas(buttons[well])));
      return []; // no legend
    };
    const treatment = (well) => conditions.filter((name) => columns[name][well] !== null).map((name) => (isNumber(columns[name][well]) ? name : columns[name][well])).join(" + ");
    const views = { // each: what it must load, and how it draws
      "Heat map": [null, () => colour(buttons, columns[feature.value])],
      "Synapse average": [null, folded(0)],
      "Pixel average": [null, folded(1)],
      "Whole trace": ["averages", (all) => curves(buttons, all.map((each) => each && gluflow.rows(each)[0]), "ΔF/F")],
      "Synapse histogram": [null, () => histograms(buttons, feature.value)],
      Masks: ["labels", (all) => pictures(all, (button, labels) => paint(button, labels, (n) => (n ? [97, 57, 151].map((step) => 100 + n * step % 156) : [0, 0, 0])))],
      "Mean images": ["image", (all) => pictures(all, (button, { values, limits }) => paint(button, values, grey(limits)))],
      Movies: ["preview", (all, stillWanted) => { buttons.forEach((button) => canvas(button)); play(buttons, all, legend, stillWanted); return []; }],
      Compounds: [null, () => colour(buttons, keys.map((_, well) => treatment(well)))],
    };
    let latest;
    async function show() {
      const turn = latest = {};
      const [needed, draw] = views[view.value];
      const offered = { "Heat map": Object.keys(columns), "Synapse histogram": names }[view.value];
      if (offered) feature.offer(offered, "maxSyn");
      feature.parentElement.hidden = !offered;
      const loaded = needed && await load(needed);
      if (turn === latest) legend.replaceChildren(...draw(loaded, () => turn === latest));
    }
    const view = gluflow.choice(controls, "View", Object.keys(views), show);
    const feature = gluflow.choice(controls, "Feature", Object.keys(columns), show);
    const legend = controls.appendChild(element("span", { className: "faint" }));
    details.forEach(({ note, lazy, failed }, well) => buttons[well].classList.toggle("flagged", Boolean(failed || (lazy && note))));
    gluflow.on("well", place, (key) => buttons.forEach((button, well) => button.classList.toggle("selected", keys[well] === key)));
    return show();
  };

  gluflow.parts.plates = (place, { keys, columns, links }) => {
    const titles = [...new Set(columns.Plate)];
    const open = (well) => {
      const path = links[titles.indexOf(columns.Plate[well])].split("/").map(encodeURIComponent).join("/");
      window.location.href = `./${path}#${encodeURIComponent(keys[well])}`;
    };
    gluflow.plate = { keys, columns, conditions: ["Plate"], open };
    const controls = place.appendChild(element("div", { className: "controls" }));
    const small = place.appendChild(element("div", { className: "small-plates" }));
    const buttons = titles.flatMap((title) => grid(small.appendChild(element("div", {}, element("h3", {}, title))),
      [...keys.keys()].filter((well) => columns.Plate[well] === title), open));
    const show = () => legend.replaceChildren(...colour(buttons, columns[feature.value]));
    const feature = gluflow.choice(controls, "Feature", Object.keys(columns).slice(1), show);
    const legend = controls.appendChild(element("span", { className: "faint" }));
    show();
  };
}
