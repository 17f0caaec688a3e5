// An editor of the layouts of `gluflow.plate`, which saves them as plateLayout_NAME.csv.
"use strict";
{
  const { element, rowLetter } = gluflow;
  const NEW = "(new)";
  document.head.append(element("style", {}, `
    .layout input { min-width: 0; padding: 5px 1px; border: 1px solid var(--rule); border-radius: 4px; text-align: center; font: inherit; }
    .layout .recorded { border-color: var(--faint); } .layout .chosen { background: #e2eefc; }
    .part-layoutEditor .controls input { width: 120px; padding: 4px 8px; border: 1px solid #c5ccd6; border-radius: 5px; font: inherit; }`));

  const labelled = (place, label, properties) => {
    const input = element("input", { ariaLabel: label, ...properties });
    place.append(element("label", {}, `${label} `, input));
    return input;
  };
  const between = (value, a, b) => value >= Math.min(a, b) && value <= Math.max(a, b);

  // A grid of inputs. `chosen` holds the corners of the wells that were dragged over.
  function wellInputs(place, [height, width]) {
    const chosen = { from: [0, 0], to: [0, 0] };
    const isChosen = (row, column) => between(row, chosen.from[0], chosen.to[0]) && between(column, chosen.from[1], chosen.to[1]);
    const each = (visit) => inputs.forEach((line, row) => line.forEach((input, column) => visit(input, row, column)));
    const choose = (corners) => {
      Object.assign(chosen, corners);
      each((input, row, column) => input.classList.toggle("chosen", isChosen(row, column)));
    };
    const paste = (event, top, left) => {
      event.preventDefault();
      event.clipboardData.getData("text").replace(/\r?\n$/, "").split(/\r?\n/).forEach((line, down) => line.split("\t").forEach((text, right) => {
        const input = inputs[top + down]?.[left + right];
        if (input) input.value = text.trim();
      }));
    };
    const inputs = Array.from({ length: height }, (_, row) => Array.from({ length: width }, (__, column) => element("input", {
      ariaLabel: `Layout ${rowLetter(row)}${column + 1}`,
      onmousedown: ({ shiftKey }) => choose({ to: [row, column], ...(!shiftKey && { from: [row, column] }) }),
      onmouseenter: ({ buttons }) => { if (buttons === 1) choose({ to: [row, column] }); },
      onpaste: (event) => paste(event, row, column),
    })));
    const heads = Array.from({ length: width + 1 }, (_, column) => element("span", {}, column || ""));
    place.replaceChildren(element("div", { className: "wells layout", style: `--columns: ${width}` }, ...heads,
      ...inputs.flatMap((line, row) => [element("span", {}, rowLetter(row)), ...line])));
    return { inputs, chosen, isChosen, each };
  }

  gluflow.parts.layoutEditor = (place) => {
    const { keys, columns, conditions } = gluflow.plate;
    const [top, sheet, bottom] = ["controls", "", "controls"].map((className) => place.appendChild(element("div", { className })));
    const shapes = { 96: [8, 12], 384: [16, 24] };
    let wells;

    function load() {
      wells = wellInputs(sheet, shapes[size.value]);
      name.value = source.value === NEW ? "dose" : source.value;
      keys.forEach((_, well) => {
        const input = wells.inputs[columns.PRow[well] - 1]?.[columns.PCol[well] - 1];
        input?.classList.add("recorded");
        if (input) input.value = columns[source.value]?.[well] ?? "";
      });
    }

    // A series begins where the drag began, and runs along the longer side of the chosen wells.
    function fill() {
      const { from, to } = wells.chosen;
      const axis = Math.abs(to[0] - from[0]) > Math.abs(to[1] - from[1]) ? 0 : 1;
      const first = Number(value.value.trim().replace(",", ".") || NaN);
      wells.each((input, ...well) => {
        if (!wells.isChosen(...well)) return;
        const diluted = first / (dilution.valueAsNumber || 1) ** Math.abs(well[axis] - from[axis]);
        input.value = Number.isFinite(diluted) ? Number(diluted.toPrecision(6)) : value.value.trim();
      });
    }

    const save = () => gluflow.saveCsv(`plateLayout_${name.value.trim().replace(/[\\/:*?"<>|]/g, "_") || "dose"}.csv`,
      wells.inputs.map((line) => line.map((input) => input.value.trim() || "NaN")));

    const source = gluflow.choice(top, "Start from", [NEW, ...conditions], load);
    const size = gluflow.choice(top, "Plate size", Object.keys(shapes), load);
    size.value = gluflow.plateShape([...keys.keys()]).reduce((height, width) => height * width);
    const value = labelled(top, "Fill with");
    const dilution = labelled(top, "Dilution per well", { type: "number", value: 1, min: 0, step: "any" });
    top.append(element("button", { onclick: fill }, "Fill"));
    bottom.style.marginTop = "8px";
    const name = labelled(bottom, "Layout name");
    bottom.append(element("button", { className: "primary", onclick: save }, "Save layout"),
      element("span", { className: "faint" }, "Wells with a movie have a darker frame."));
    load();
  };
}
