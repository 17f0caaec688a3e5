// The shapes of annotate.html, kept as they are saved: (y, x), with a pixel's centre at whole numbers.
"use strict";
gluflow.shapes = {};
{
  const { shapes } = gluflow;
  const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  const isRound = (roi) => roi.kind === "circle" || roi.kind === "ellipse";
  const linesOf = (roi) => roi.rings ?? [roi.vertices_px ?? []];
  shapes.distance = distance;
  shapes.hasArea = (roi) => roi.kind !== "point" && roi.kind !== "line";

  // The end of an ellipse's first or second semi-axis.
  function axisEnd(roi, axis) {
    const angle = (roi.angle_deg + 90 * axis) * Math.PI / 180;
    const length = roi.semi_axes_px[axis];
    return [roi.center_px[0] + length * Math.sin(angle), roi.center_px[1] + length * Math.cos(angle)];
  }

  function dragAxis(roi, axis, to) {
    const length = Math.max(0.5, distance(to, roi.center_px));
    if (roi.kind === "circle") {
      roi.semi_axes_px = [length, length];
      return;
    }
    roi.semi_axes_px[axis] = length;
    roi.angle_deg = Math.atan2(to[0] - roi.center_px[0], to[1] - roi.center_px[1]) * 180 / Math.PI - 90 * axis;
  }

  // The points by which a shape is edited. `drag(to)` moves one, and `remove()` takes a vertex out.
  shapes.handles = (roi) => {
    if (isRound(roi)) {
      return (roi.kind === "circle" ? [0] : [0, 1]).map((axis) => ({ at: axisEnd(roi, axis), drag: (to) => dragAxis(roi, axis, to) }));
    }
    const fewest = { polygon: 3, line: 2, point: 1 }[roi.kind];
    return linesOf(roi).flatMap((line) => line.map((at, index) => ({
      at,
      drag: (to) => { line[index] = to; },
      remove: () => line.length > fewest && line.splice(index, 1),
    })));
  };

  shapes.move = (roi, by) => {
    for (const point of isRound(roi) ? [roi.center_px] : linesOf(roi).flat()) {
      point[0] += by[0];
      point[1] += by[1];
    }
  };

  function distanceToEdge(point, start, end) {
    const step = [end[0] - start[0], end[1] - start[1]];
    const along = ((point[0] - start[0]) * step[0] + (point[1] - start[1]) * step[1]) / (step[0] ** 2 + step[1] ** 2 || 1);
    const share = Math.min(1, Math.max(0, along));
    return distance(point, [start[0] + share * step[0], start[1] + share * step[1]]);
  }

  // The edge within `reach` of a point, as its line and the index of its first vertex.
  shapes.edgeAt = (roi, point, reach) => {
    for (const line of isRound(roi) ? [] : linesOf(roi)) {
      const next = (index) => ({ polygon: (index + 1) % line.length, line: Math.min(index + 1, line.length - 1) })[roi.kind] ?? index;
      const index = line.findIndex((vertex, each) => distanceToEdge(point, vertex, line[next(each)]) <= reach);
      if (index >= 0) return { line, index };
    }
    return null;
  };

  shapes.contains = (roi, [y, x]) => {
    if (isRound(roi)) {
      const angle = roi.angle_deg * Math.PI / 180;
      const [down, right] = [y - roi.center_px[0], x - roi.center_px[1]];
      const along = right * Math.cos(angle) + down * Math.sin(angle);
      const across = down * Math.cos(angle) - right * Math.sin(angle);
      return Math.hypot(along / roi.semi_axes_px[0], across / roi.semi_axes_px[1]) <= 1;
    }
    let inside = false;
    for (const ring of roi.rings ?? []) {
      ring.forEach(([y1, x1], index) => {
        const [y2, x2] = ring[(index + 1) % ring.length];
        if ((y1 < y) !== (y2 < y) && x1 + (y - y1) * (x2 - x1) / (y2 - y1) < x) inside = !inside;
      });
    }
    return inside;
  };

  shapes.top = (roi) => {
    if (!isRound(roi)) return linesOf(roi).flat().reduce((a, b) => (b[0] < a[0] ? b : a));
    const angle = roi.angle_deg * Math.PI / 180;
    return [roi.center_px[0] - Math.hypot(roi.semi_axes_px[0] * Math.sin(angle), roi.semi_axes_px[1] * Math.cos(angle)), roi.center_px[1]];
  };

  // The outline on the screen. `toScreen` gives (x, y), and `scale` is screen pixels for each image pixel.
  shapes.path = (roi, toScreen, scale) => {
    const path = new Path2D();
    if (isRound(roi)) {
      path.ellipse(...toScreen(roi.center_px), ...roi.semi_axes_px.map((length) => length * scale), roi.angle_deg * Math.PI / 180, 0, 2 * Math.PI);
      return path;
    }
    for (const line of linesOf(roi)) {
      line.map(toScreen).forEach(([x, y], index) => {
        if (roi.kind === "point") path.rect(x - 4, y - 4, 8, 8);
        else path[index ? "lineTo" : "moveTo"](x, y);
      });
      if (roi.kind === "polygon") path.closePath();
    }
    return path;
  };

  // A circle is dragged out from its centre, and an ellipse across its box.
  shapes.dragged = (kind, from, to) => {
    if (kind === "circle") return { kind, center_px: [...from], semi_axes_px: [distance(from, to), distance(from, to)], angle_deg: 0 };
    const center = [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
    return { kind, center_px: center, semi_axes_px: [Math.abs(to[1] - center[1]), Math.abs(to[0] - center[0])], angle_deg: 0 };
  };

  shapes.through = (kind, vertices) => (kind === "polygon" ? { kind, rings: [vertices] } : { kind, vertices_px: vertices });
}
