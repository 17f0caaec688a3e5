// Any feature against any other, for the wells or synapses of `gluflow.plate`.
"use strict";
{
  const { element, axis, plain, choice } = gluflow;
  const NONE = "none";
  const isKnown = (value) => value !== null && value !== undefined && !Number.isNaN(value);

  // The rows of a level, each one's well, and its value in a named column.
  function tableOf(level) {
    const { keys, columns, synapses, names } = gluflow.plate;
    const wellNames = ["Well", ...Object.keys(columns)];
    const ofWell = (name, well) => (name === "Well" ? keys[well] : columns[name][well]);
    if (level === "Wells") return { names: wellNames, rows: [...keys.keys()], well: (row) => row, value: ofWell };
    const chosen = keys.indexOf(gluflow.selected("well"));
    return {
      names: [...names, "Well", ...wellNames.slice(wellNames.indexOf("error") + 1)],
      rows: [...synapses.well.keys()].filter((row) => level === "All synapses" || synapses.well[row] === chosen),
      well: (row) => synapses.well[row],
      value: (name, row) => (names.includes(name) ? Number(synapses[name][row].toPrecision(7)) : ofWell(name, synapses.well[row])),
    };
  }

  function meansByX(x, y) {
    const groups = Map.groupBy(y.keys(), (index) => x[index]);
    const places = [...groups.keys()].sort((a, b) => a - b);
    const samples = places.map((place) => groups.get(place).map((index) => y[index]));
    const sum = (values) => values.reduce((a, b) => a + b, 0);
    const means = samples.map((values) => sum(values) / values.length);
    const sds = samples.map((values, i) => Math.sqrt(sum(values.map((v) => (v - means[i]) ** 2)) / (values.length - 1)));
    return { x: places, y: means, error_y: { array: sds }, mode: "lines+markers", marker: { symbol: "line-ew-open", size: 12 } };
  }

  function groupTraces(table, rows, [xName, yName], { name, color, jitter, means, many }) {
    const [x, y] = [xName, yName].map((column) => rows.map((row) => table.value(column, row)).map((v) => (typeof v === "string" ? plain(v) : v)));
    const common = { name, legendgroup: name, showlegend: false, marker: { color, size: many ? 3 : 7, opacity: 0.75 } };
    const points = jitter
      ? { type: "box", boxpoints: "all", jitter: 0.8, pointpos: 0, fillcolor: "#0000", line: { color, width: 1 }, hoveron: "points" }
      : { type: many ? "scattergl" : "scatter", mode: "markers" };
    return [
      { ...common, ...points, x, y, customdata: rows, text: rows.map((row) => plain(table.value("Well", row))), hoverinfo: "x+y+text", showlegend: Boolean(name) },
      { ...common, type: "histogram", y, xaxis: "x2", nbinsy: 30, bingroup: "y" },
      ...(means ? [{ ...common, ...meansByX(x, y), line: { color } }] : []),
    ];
  }

  gluflow.parts.explorer = async (place) => {
    const { keys, conditions, synapses, open } = gluflow.plate;
    const [top, bottom] = [0, 1].map(() => place.appendChild(element("div", { className: "controls" })));
    const levels = ["Wells", ...(synapses ? ["All synapses", "Synapses of the selected well"] : [])];
    const [level, x, y, colour] = ["Level", "x", "y", "Colour"].map((label, i) => choice(top, label, i ? [] : levels, () => show(!i)));
    const tick = (label) => top.appendChild(element("label", {}, element("input", { type: "checkbox", ariaLabel: label, onchange: () => show() }), label)).firstChild;
    const [logX, jitter, means] = ["Log x", "Box and jitter", "Mean ± SD"].map(tick);
    const filters = ["Filter", "Second filter"].map((label) => [choice(bottom, label, [], () => show()), ...["from", "to"].map((end) => (
      bottom.appendChild(element("input", { type: "number", step: "any", placeholder: end, ariaLabel: `${label} ${end}`, onchange: () => show() }))))]);
    const count = element("span", { className: "faint", role: "status" });
    let [table, kept] = [];
    const save = () => gluflow.saveCsv("selection.csv", [table.names, ...kept.map((row) => table.names.map((name) => table.value(name, row)))]);
    bottom.append(element("span", { className: "spacer" }), count, element("button", { onclick: save }, "Save CSV"));
    const figure = place.appendChild(element("div"));

    function offerColumns() {
      const ofWells = level.value === "Wells";
      [x, y].forEach((menu) => menu.replaceChildren());
      x.offer(table.names, ofWells ? conditions[0] ?? "nSynapses" : "synapseSize");
      y.offer(table.names, ofWells ? "peakAmp" : "maxSyn");
      [colour, ...filters.map(([menu]) => menu)].forEach((menu) => menu.offer([NONE, ...table.names]));
    }

    const passes = (row) => filters.every(([menu, from, to]) => {
      const value = menu.value === NONE ? null : table.value(menu.value, row);
      return menu.value === NONE || (isKnown(value) && !(value < from.valueAsNumber) && !(value > to.valueAsNumber));
    });

    function pick({ points: [{ customdata: row }] }) {
      if (row === undefined) return;
      const key = keys[table.well(row)];
      if (open) open(row);
      else if (level.value !== "Wells") gluflow.select(`synapse of ${key}`, String(table.value("synapseNbr", row)));
      if (!open && key !== gluflow.selected("well")) gluflow.select("well", key);
      document.querySelector(".part-well")?.scrollIntoView({ behavior: "smooth" });
    }

    async function show(newLevel = false) {
      table = tableOf(level.value);
      if (newLevel) offerColumns();
      kept = table.rows.filter(passes);
      const drawn = kept.filter((row) => isKnown(table.value(x.value, row)) && isKnown(table.value(y.value, row)) && !(logX.checked && table.value(x.value, row) <= 0));
      let groups = Map.groupBy(drawn, (row) => (colour.value === NONE ? "" : gluflow.format(table.value(colour.value, row))));
      const tooMany = groups.size > 100;
      if (tooMany) groups = new Map([["", drawn]]);
      count.textContent = `${kept.length} of ${table.rows.length} rows kept, ${drawn.length} drawn${tooMany ? "; too many colours" : ""}`;
      const traces = [...groups].flatMap(([name, rows], index) => groupTraces(table, rows, [x.value, y.value], {
        name: plain(name), color: gluflow.palette[index % gluflow.palette.length], jitter: jitter.checked, means: means.checked, many: drawn.length > 5000,
      }));
      figure.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
      figure.replaceChildren();
      (await gluflow.figure(figure, "", traces, {
        height: 440, barmode: "stack", yaxis: axis(y.value), xaxis2: axis("Count", { domain: [0.84, 1] }),
        xaxis: axis(x.value, { domain: [0, 0.81], ...(logX.checked && { type: "log" }) }),
      })).on("plotly_click", pick);
    }

    await show(true);
    gluflow.on("well", place, () => level.value === levels[2] && show());
  };
}
