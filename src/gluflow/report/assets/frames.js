// A browser of a movie's frames, under the outlines of its ROIs.
"use strict";
gluflow.parts.frames = (place, { frames, side, numbers, substituted, rateHz, outlines }) => {
  const { element } = gluflow;
  const [count, height, width] = frames.shape;
  const zoom = Math.max(1, Math.floor(720 / Math.max(height, width)));
  const known = frames.values.filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b), known[0] ?? 0));
  const small = element("canvas", { width, height });
  const canvas = element("canvas", { width: zoom * width, height: zoom * height, style: `width: min(100%, ${520 * width / height}px)` });
  const picture = new ImageData(width, height);
  const caption = element("output");
  const range = (ariaLabel, min, max, value, step) => element("input", { type: "range", ariaLabel, min, max, step, value, oninput: show });
  const slider = range("Frame", 0, count - 1, 0, 1);
  const [black, white] = [range("Black", low, high, low, "any"), range("White", low, high, high, "any")];
  const opacity = range("Outlines", 0, 1, 1, "any");
  const button = element("button", { onclick: playOrPause }, "Play");
  let timer = null;

  function drawOutlines(pen) {
    const at = (value) => (value + 0.5) * zoom / side;
    Object.assign(pen, { globalAlpha: opacity.valueAsNumber, lineWidth: 2, font: "15px system-ui" });
    for (const [key, { values }] of outlines) {
      pen.strokeStyle = pen.fillStyle = key === gluflow.selected("roi") ? "#ffe14d" : "#35d0e8";
      pen.beginPath();
      for (let i = 0; i < values.length; i += 2) pen[Number.isFinite(values[i - 2]) ? "lineTo" : "moveTo"](at(values[i + 1]), at(values[i]));
      pen.stroke();
      if (outlines.length <= 80) pen.fillText(key, at(values[1]), at(values[0]) - 4);
    }
    pen.globalAlpha = 1;
  }

  function show() {
    const index = slider.valueAsNumber;
    const [from, to] = [black.valueAsNumber, white.valueAsNumber];
    frames.values.subarray(index * height * width, (index + 1) * height * width).forEach((value, pixel) => {
      const level = 255 * Math.max(0, (value - from) / (to - from || 1)) ** 0.65;
      picture.data.set(Number.isNaN(value) ? [57, 65, 77, 255] : [level, level, level, 255], 4 * pixel);
    });
    small.getContext("2d").putImageData(picture, 0, 0);
    const pen = Object.assign(canvas.getContext("2d"), { imageSmoothingEnabled: false });
    pen.drawImage(small, 0, 0, canvas.width, canvas.height);
    drawOutlines(pen);
    const time = rateHz ? `, ${gluflow.format((numbers[index] - 1) / rateHz)} s` : "";
    caption.textContent = `Frame ${numbers[index]}${time}${substituted[index] ? ", substituted" : ""}`;
  }

  function playOrPause() {
    const advance = () => {
      if (!place.isConnected) playOrPause();
      slider.value = (slider.valueAsNumber + 1) % count;
      show();
    };
    timer = timer ? clearInterval(timer) : setInterval(advance, 80);
    button.textContent = timer ? "Pause" : "Play";
  }

  const labelled = (input) => element("label", {}, `${input.ariaLabel} `, input);
  place.append(canvas, element("div", { className: "controls" }, button, slider, caption),
    element("div", { className: "controls" }, ...[black, white, opacity].map(labelled)));
  gluflow.on("roi", place, show);
  show();
};
