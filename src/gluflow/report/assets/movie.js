// Small pictures on a canvas, and short movies that play side by side.
"use strict";
{
  const { element } = gluflow;
  const MISSING = [57, 65, 77];
  const FRAME_MS = 80;

  // A canvas for (height, width) values, each shown as the red, green and blue that `colourOf` returns.
  gluflow.screen = ([height, width], colourOf) => {
    const canvas = element("canvas", { width, height, className: "pixels" });
    const picture = new ImageData(width, height);
    picture.data.fill(255);
    const paint = (values) => {
      values.forEach((value, pixel) => picture.data.set(Number.isNaN(value) ? MISSING : colourOf(value), 4 * pixel));
      canvas.getContext("2d").putImageData(picture, 0, 0);
    };
    return { canvas, paint };
  };

  gluflow.parts.movie = (place, { movies, limits: [low, high], captions, title }) => {
    const grey = (value) => Array(3).fill(255 * (Math.max(value - low, 0) / (high - low || 1)) ** 0.65);
    const players = movies.map(([name, frames]) => {
      const [, height, width] = frames.shape;
      const screen = gluflow.screen([height, width], grey);
      screen.canvas.style.width = `min(100%, ${Math.round(420 * width / height)}px)`;
      return { ...screen, pictures: gluflow.rows(frames), figure: element("figure", {}, element("figcaption", {}, name), screen.canvas) };
    });
    const caption = element("output");
    const slider = element("input", { type: "range", min: 0, max: captions.length - 1, value: 0, ariaLabel: "Frame", oninput: show });
    const button = element("button", { onclick: playOrPause }, "Play");
    let timer = null;

    function show() {
      players.forEach(({ paint, pictures }) => paint(pictures[slider.valueAsNumber]));
      caption.textContent = captions[slider.valueAsNumber];
    }

    function playOrPause() {
      const advance = () => {
        if (!place.isConnected) playOrPause();
        slider.value = (slider.valueAsNumber + 1) % captions.length;
        show();
      };
      timer = timer ? clearInterval(timer) : setInterval(advance, FRAME_MS);
      button.textContent = timer ? "Pause" : "Play";
    }

    const figures = element("div", { className: "figures" }, ...players.map(({ figure }) => figure));
    place.append(element("h3", {}, title), figures, element("div", { className: "controls" }, button, slider, caption));
    show();
  };
}
