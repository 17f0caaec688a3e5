// Images, curves and heat maps, drawn by plotly.js.
"use strict";
{
  const { element } = gluflow;
  const PALETTE = ["#1665c1", "#e07b00", "#17794a", "#bd2b2b", "#7a4fc2", "#0e93a3", "#c23c8c", "#6b7480"];
  const scale = (...colours) => colours.map((colour, index) => [index / (colours.length - 1), colour]);
  gluflow.palette = PALETTE;
  gluflow.colours = {
    grey: scale("#000", "#6e6e6e", "#a8a8a8", "#d6d6d6", "#fff"), // lifts the dim processes
    heat: scale("#000004", "#51127c", "#b73779", "#fc8961", "#fcfdbf"),
    viridis: "Viridis",
    diverging: scale("#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b"),
  };

  // The red, green and blue of the scale `heat`, at a share of its range.
  const HEAT = gluflow.colours.heat.map(([, colour]) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)));
  gluflow.heat = (share) => {
    const at = Math.min(Math.max(share, 0), 0.999) * (HEAT.length - 1);
    const [below, above] = HEAT.slice(Math.floor(at));
    return below.map((level, index) => level + (at % 1) * (above[index] - level));
  };

  // plotly.js reads tags and templates in its labels. Pass every user's text through this.
  gluflow.plain = (text) => String(text).replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
  const { plain } = gluflow;

  gluflow.axis = (label, more = {}) => ({
    title: { text: plain(label), standoff: 6 }, automargin: true, zeroline: false, exponentformat: "power", minexponent: 6,
    gridcolor: "#eef0f4",
    showline: true, linecolor: "#c5ccd6", ticks: "outside", ticklen: 3, tickcolor: "#c5ccd6", ...more,
  });
  const { axis } = gluflow;

  // Draw a plotly figure in the page's style under a title, and return its element.
  gluflow.figure = (place, title, traces, layout) => {
    if (title) place.append(element("h3", {}, title));
    const config = {
      responsive: true, displaylogo: false, showSendToCloud: false, doubleClick: "reset",
      modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]], toImageButtonOptions: { scale: 3 },
    };
    const style = {
      font: { family: "system-ui, sans-serif", size: 12, color: "#3b4554" }, colorway: PALETTE, hovermode: "closest",
      margin: { l: 56, r: 12, t: 24, b: 40 }, legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" }, height: 300,
    };
    const plot = place.appendChild(element("div"));
    plot.style.height = `${layout.height ?? style.height}px`;
    return Plotly.newPlot(plot, traces, { ...style, ...layout }, config);
  };

  const numbers = (given) => (given && !Array.isArray(given) && "shape" in given ? given.values : given);
  const STYLES = {
    line: { mode: "lines", line: { width: 1.5 } },
    thin: { mode: "lines", line: { width: 0.8 } },
    dashed: { mode: "lines", line: { width: 1.5, dash: "dash" } },
    dots: { mode: "markers", marker: { size: 6 } },
    landmarks: { mode: "markers+text", marker: { size: 7 }, textposition: "top right", cliponaxis: false },
  };

  function curve({ x, y, step, start = 0, name, panel, style, colour, labels = [] }) {
    const trace = { ...structuredClone(STYLES[style]), y: numbers(y), name: plain(name), showlegend: Boolean(name) };
    if (colour) (trace.line ?? trace.marker).color = colour;
    if (labels.length) trace.text = labels.map(plain);
    const place = x ? { x: numbers(x) } : { x0: start, dx: step };
    const hoverinfo = `x+y${name ? "+name" : ""}${labels.length ? "+text" : ""}`;
    return { ...trace, ...place, hoverinfo, yaxis: panel ? `y${panel + 1}` : "y" };
  }

  // One path for all spans, since plotly.js takes milliseconds for each shape.
  const shading = (spans, color, more = {}) => ({
    type: "path", path: spans.map(([x0, x1]) => `M${x0},0L${x1},0L${x1},1L${x0},1Z`).join(""),
    fillcolor: color, line: { width: 1, color }, ...more,
  });

  gluflow.parts.plot = (place, { lines, title, xLabel, yLabels, spans = [], bands = [], marks = [], logX, height, margin, weights = [] }) => {
    const count = yLabels.length;
    const layout = {
      height: height || 150 + 110 * count,
      margin: { l: 56, r: 12, t: 24, b: 40, ...margin },
      showlegend: lines.some(({ name }) => name),
      xaxis: axis(xLabel, { type: logX ? "log" : "linear", anchor: count > 1 ? `y${count}` : "y" }),
      shapes: [
        ...(bands.length ? [shading(bands, "#f0b40040", { layer: "below" })] : []),
        ...(spans.length ? [shading(spans, "#bd2b2b30")] : []),
        ...marks.map(([x, text]) => ({
          type: "line", x0: x, x1: x, line: { width: 1, color: "#939ba7", dash: "dot" },
          label: { text: plain(text), textposition: "end", textangle: 0, xanchor: "left", yanchor: "top", font: { size: 10 } },
        })),
      ].map((shape) => ({ yref: "paper", y0: 0, y1: 1, ...shape })),
    };
    const from = (first) => yLabels.reduce((sum, _, panel) => sum + (panel >= first ? weights[panel] ?? 1 : 0), 0);
    yLabels.forEach((label, panel) => {
      const domain = [from(panel + 1) / from(0) + (panel < count - 1 ? 0.04 : 0), from(panel) / from(0)];
      layout[panel ? `yaxis${panel + 1}` : "yaxis"] = axis(label, { domain, ...((domain[1] - domain[0]) * layout.height < 70 && { nticks: 3 }) });
    });
    return gluflow.figure(place, title, lines.map(curve), layout);
  };

  function splitOutlines({ keys, colours, ends, points }) {
    return keys.map((key, index) => {
      const pairs = points.values.subarray(2 * (ends.values[index - 1] ?? 0), 2 * ends.values[index]);
      const [y, x] = [0, 1].map((which) => [...pairs.filter((_, i) => i % 2 === which)]);
      const [[top, bottom], [left, right]] = [y, x].map((all) => {
        const finite = all.filter(Number.isFinite);
        return [finite.reduce((a, b) => Math.min(a, b), Infinity), finite.reduce((a, b) => Math.max(a, b), -Infinity)];
      });
      return { key, colour: colours[index] || "#35d0e8", x, y, top, middleX: (left + right) / 2, middleY: (top + bottom) / 2 };
    });
  }

  const joined = (shapes) => ({ x: shapes.flatMap(({ x }) => x), y: shapes.flatMap(({ y }) => y) });
  const ring = (shapes, color, width) => ({ ...joined(shapes), mode: "lines", line: { color, width }, hoverinfo: "skip" });

  function outlineTraces(shapes, labelled) {
    const colours = [...new Set(shapes.map(({ colour }) => colour))];
    const common = { x: shapes.map(({ middleX }) => middleX), text: shapes.map(({ key }) => plain(key)) };
    return [
      ...colours.map((colour) => ring(shapes.filter((shape) => shape.colour === colour), colour, labelled ? 1.2 : 0.7)),
      { ...common, y: shapes.map(({ top }) => top), mode: "text", textposition: "top center", hoverinfo: "skip",
        visible: labelled, textfont: { size: 10, color: shapes.map(({ colour }) => colour), shadow: "0 0 3px #000" } },
      { ...common, y: shapes.map(({ middleY }) => middleY), mode: "markers", marker: { size: 10, opacity: 0, color: "#1b2430" },
        hoverinfo: "text", meta: "outlines" },
    ];
  }

  // Highlights lie on a sheet of their own: through plotly.js, each would redraw the image and every outline.
  gluflow.highlighter = (plot, colour, width) => {
    const sheet = plot.appendChild(element("canvas", { className: "highlight" }));
    let chosen = [];
    const paint = () => {
      const { xaxis, yaxis } = plot._fullLayout;
      Object.assign(sheet, { width: 2 * xaxis._length, height: 2 * yaxis._length });
      Object.assign(sheet.style, { left: `${xaxis._offset}px`, top: `${yaxis._offset}px`, width: `${xaxis._length}px` });
      const pen = Object.assign(sheet.getContext("2d"), { strokeStyle: colour, lineWidth: 2 * width, lineCap: "round" });
      for (const { x, y } of chosen) {
        x.forEach((_, i) => pen[Number.isFinite(x[i - 1]) ? "lineTo" : "moveTo"](2 * xaxis.l2p(x[i]), 2 * yaxis.l2p(y[i])));
      }
      pen.stroke();
    };
    plot.on("plotly_afterplot", paint);
    return (shapes) => {
      chosen = shapes;
      paint();
    };
  };

  function linkOutlines(plot, topic, shapes) {
    const [ticked, selected] = [gluflow.highlighter(plot, "#ff5252", 1.8), gluflow.highlighter(plot, "#ffe14d", 2.6)];
    plot.on("plotly_click", ({ points: [point] }) => {
      if (point.data.meta === "outlines") gluflow.select(topic, shapes[point.pointIndex].key);
    });
    gluflow.on(`${topic} ticked`, plot, (keys) => ticked(shapes.filter(({ key }) => keys.has(key))));
    gluflow.on(topic, plot, (key) => selected(shapes.filter((shape) => shape.key === key)));
  }

  const colourBar = (label = "") => ({ thickness: 10, outlinewidth: 0, xpad: 6, ypad: 0, title: { text: plain(label), side: "right" } });
  gluflow.colourBar = colourBar;
  const fitted = (place, [height, width], most) => Math.max(110, Math.min(most, (place.clientWidth - 96) * height / width));

  gluflow.parts.image = async (place, { values, title, outlines, topic, limits, colours, side = 1, corner = [0, 0], maxHeight = 560 }) => {
    const shapes = outlines ? splitOutlines(outlines) : [];
    const [y0, x0] = corner;
    const picture = {
      type: "heatmap", z: gluflow.rows(values), x0: x0 + (side - 1) / 2, y0: y0 + (side - 1) / 2, dx: side, dy: side,
      zmin: limits[0], zmax: limits[1], colorscale: gluflow.colours[colours],
      colorbar: colourBar(), hoverongaps: false, ...(shapes.length ? { hoverinfo: "skip" } : { hovertemplate: "y %{y}, x %{x}<extra></extra>" }),
    };
    const bare = { showgrid: false, showline: false, constrain: "domain", tickfont: { size: 10 }, automargin: false };
    const plot = await gluflow.figure(place, title, [picture, ...(shapes.length ? outlineTraces(shapes, shapes.length <= 80) : [])], {
      height: fitted(place, values.shape, maxHeight) + 26, margin: { l: 32, r: 64, t: 4, b: 22 },
      showlegend: false, plot_bgcolor: "#39414d", hoverdistance: 30,
      xaxis: axis("", { ...bare, range: [x0 - 0.5, x0 + side * values.shape[1] - 0.5] }),
      yaxis: axis("", { ...bare, range: [y0 + side * values.shape[0] - 0.5, y0 - 0.5], scaleanchor: "x" }),
    });
    if (shapes.length && topic) linkOutlines(plot, topic, shapes);
    return plot;
  };

  gluflow.parts.heatMap = async (place, data) => {
    const { values, limits, square } = data;
    const [x, y] = [data.x, data.y].map(numbers).map((given) => (typeof given?.[0] === "string" ? given.map(plain) : given ?? undefined));
    const kind = (given) => ({ type: typeof given?.[0] === "string" ? "category" : "linear", showgrid: false, constrain: "domain" });
    const cells = {
      type: "heatmap", z: gluflow.rows(values), x, y, zmin: limits[0], zmax: limits[1], hoverongaps: false,
      colorscale: gluflow.colours[data.colours], colorbar: colourBar(data.valueLabel), hovertemplate: "%{y}, %{x}: %{z:.4~g}<extra></extra>",
    };
    await gluflow.figure(place, data.title, [cells], {
      height: square ? fitted(place, values.shape, 480) + 60 : 340, margin: { l: 56, r: 12, t: 8, b: 40 },
      xaxis: axis(data.xLabel, kind(x)),
      yaxis: axis(data.yLabel, { ...kind(y), autorange: "reversed", ...(square && { scaleanchor: "x" }) }),
    });
  };
}
