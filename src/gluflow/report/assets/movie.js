// A short movie with a slider.
"use strict";
gluflow.parts.movie = (place, { frames, captions, title }) => {
  const { element } = gluflow;
  const [count, height, width] = frames.shape;
  let [low, high] = [Infinity, -Infinity];
  for (const value of frames.values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  const canvas = element("canvas", { width, height });
  canvas.style.width = `min(100%, ${Math.round(360 * width / height)}px)`;
  const picture = new ImageData(width, height);
  const caption = element("output");
  const slider = element("input", { type: "range", min: 0, max: count - 1, value: 0, ariaLabel: "Frame", oninput: show });
  const button = element("button", { onclick: playOrPause }, "Play");
  let timer = null;

  function show() {
    const first = slider.valueAsNumber * height * width;
    for (let pixel = 0; pixel < height * width; pixel++) {
      const level = 255 * ((frames.values[first + pixel] - low) / (high - low || 1)) ** 0.65;
      picture.data.set(Number.isNaN(level) ? [57, 65, 77, 255] : [level, level, level, 255], 4 * pixel);
    }
    canvas.getContext("2d").putImageData(picture, 0, 0);
    caption.textContent = captions[slider.valueAsNumber];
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

  place.append(element("h3", {}, title), canvas, element("div", { className: "controls" }, button, slider, caption));
  show();
};
