// One source at a time: its footprint, largest event, traces and events.
"use strict";
{
  const { element, format } = gluflow;
  const MEASURED = { name: "least squares", colour: "#b4bcc8", style: "thin", panel: 0 };
  const FITTED = { name: "denoised", colour: "#1665c1", style: "line", panel: 0 };

  function stems({ values }, start, step) {
    const [x, y] = [[], []];
    values.forEach((peak, bin) => {
      if (Number.isNaN(peak)) return;
      x.push(start + bin * step, start + bin * step, NaN);
      y.push(0, peak, NaN);
    });
    return { x, y };
  }

  async function wholeTrace(source, { rate, widths, marks, spans, bands }) {
    const timed = (width) => ({ start: (width - 1) / 2 / rate, step: width / rate });
    const curve = (name, look) => ({ name: "", style: "thin", y: source[name], ...timed(widths[name]), ...look });
    const others = Object.keys(widths).filter((name) => name.startsWith("channel"));
    const { start, step } = timed(widths.fitted);
    const lines = [
      curve("measured", MEASURED),
      curve("fitted", { ...FITTED, style: "thin" }),
      { ...stems(await gluflow.revive(source.peaks), start, step), name: "", style: "line", colour: "#e07b00", panel: 1 },
      ...others.map((name, index) => curve(name, { colour: "#c23c8c", panel: 2 + index })),
      curve("baseline", { colour: "#17794a", style: "line", panel: 2 + others.length }),
    ];
    const also = others.length ? ". Other channels show their mean dF/F" : "";
    const binned = widths.fitted > 1
      ? `, in bins of ${widths.fitted} frames (${format(1000 * step)} ms): the mean by least squares, the peak when denoised` : "";
    const yLabels = ["dF/F", "Events", ...others.map((name) => name.replace("channel", "Ch.")), "F0"];
    const data = { lines, yLabels, marks, spans, bands, title: `Whole recording${binned}${also}${bands.length ? ". Stimuli are yellow" : ""}`, xLabel: "Time, trials joined (s)" };
    return { part: "plot", data: { ...data, weights: [2.4], height: 230 + 75 * (yLabels.length - 1) } };
  }

  function closeUp({ footprint, corner, excerpt, excerptStart }, rate) {
    const look = { title: "Footprint", colours: "heat", limits: [0, 1], maxHeight: 180 };
    const lines = excerpt?.map((y, index) => ({ y, start: excerptStart / rate, step: 1 / rate, ...[MEASURED, FITTED][index] }));
    const event = lines
      ? { part: "plot", data: { lines, title: "Largest event, every frame", xLabel: "", yLabels: ["dF/F"], height: 206 } }
      : { part: "text", data: { text: "No event reaches export.event_threshold_sd." } };
    const parts = [{ part: "image", data: { values: footprint, corner, ...look } }, event];
    return { part: "row", data: { parts, columns: "276px minmax(0, 1fr)" } };
  }

  function rejectBox(place, topic, current) {
    let rejected = new Set();
    const box = element("input", { type: "checkbox", className: "reject", onchange: () => {
      rejected[box.checked ? "add" : "delete"](current());
      gluflow.select(`${topic} ticked`, rejected);
    } });
    const show = () => { box.checked = rejected.has(current()); };
    gluflow.on(`${topic} ticked`, place, (keys) => { rejected = keys; show(); });
    gluflow.on(topic, place, show);
    return element("label", {}, box, " Reject");
  }

  gluflow.parts.raster = async (place, { title, topic, keys, values, limits, step }) => {
    const cells = {
      type: "heatmap", z: gluflow.rows(values), x0: step / 2, dx: step, y0: 1, zmin: limits[0], zmax: limits[1], hoverongaps: false,
      colorscale: gluflow.colours.heat, colorbar: gluflow.colourBar("dF/F"), hovertemplate: "source %{y}, %{x:.2f} s<extra></extra>",
    };
    const plot = await gluflow.figure(place, title, [cells], {
      height: 50 + Math.max(90, Math.min(420, 6 * keys.length)), margin: { l: 56, r: 12, t: 4, b: 40 }, plot_bgcolor: "#39414d",
      xaxis: gluflow.axis("Time, trials joined (s)", { showgrid: false }),
      yaxis: gluflow.axis("Source", { showgrid: false, range: [keys.length + 0.5, 0.5], ...(keys.length < 6 && { dtick: 1 }) }),
    });
    plot.on("plotly_click", ({ points: [{ pointIndex: [row] }] }) => gluflow.select(topic, keys[row]));
  };

  gluflow.parts.source = async (place, data) => {
    const { topic, keys, strongest, lazy } = data;
    const controls = gluflow.menu(place, topic, "Source", keys);
    const menu = Object.assign(controls.querySelector("select"), { value: strongest });
    controls.append(rejectBox(place, topic, () => menu.value));
    const shown = place.appendChild(element("div"));
    const show = async (key) => {
      const source = lazy[keys.indexOf(key)];
      if (!source) return;
      const parts = [closeUp(source, data.rate), await wholeTrace(source, data)];
      if (menu.value !== key) return; // a later click has overtaken this one
      await gluflow.redraw(shown, parts);
      place.dataset.shown = menu.value;
    };
    gluflow.on(topic, place, show);
    // The imaging paths share a topic: the first to be drawn makes the selection.
    await (gluflow.selected(topic) === undefined ? gluflow.select(topic, strongest) : show(strongest));
  };
}
