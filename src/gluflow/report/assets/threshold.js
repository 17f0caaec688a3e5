// A threshold with a live preview of the particles that it gives.
"use strict";
{
  const { element } = gluflow;
  const [SOMA, MICRODOMAIN, NEITHER] = [[255, 92, 92], [255, 214, 10], [76, 130, 240]];

  // The pixels of each 8-connected particle at or above `level`.
  function* particles({ shape: [height, width], values }, level, upper) {
    const free = Uint8Array.from(values, (value) => value >= level && value <= upper);
    for (let first = 0; first < free.length; first++) {
      if (!free[first]) continue;
      free[first] = 0;
      const pixels = [first];
      for (const pixel of pixels) {
        const [row, column] = [Math.floor(pixel / width), pixel % width];
        for (let y = Math.max(row - 1, 0); y <= Math.min(row + 1, height - 1); y++) {
          for (let x = Math.max(column - 1, 0); x <= Math.min(column + 1, width - 1); x++) {
            if (free[y * width + x]) pixels.push(y * width + x);
            free[y * width + x] = 0;
          }
        }
      }
      yield pixels;
    }
  }

  gluflow.parts.threshold = (place, { image, limits: [low, high], range, pixelUm2, upper, kinds, movie }) => {
    const [height, width] = image.shape;
    const canvas = element("canvas", { width, height, style: `width: min(100%, ${520 * width / height}px); image-rendering: pixelated` });
    const picture = new ImageData(width, height);
    const controls = element("div", { className: "controls" });
    const [counted, setting] = [element("output"), element("code")];
    const follow = ({ target }) => {
      [slider, typed].filter((input) => input !== target).forEach((input) => { input.value = Number(target.valueAsNumber.toPrecision(5)); });
      show();
    };
    const slider = element("input", { type: "range", min: range[0], max: range[1], step: "any", ariaLabel: "Threshold slider", oninput: follow });
    const typed = element("input", { type: "number", step: "any", ariaLabel: "Threshold", style: "width: 110px", oninput: follow });
    const menu = element("select", { ariaLabel: "Threshold of", onchange: reset }, ...Object.keys(kinds).map((kind) => new Option(kind)));

    function reset() {
      slider.value = typed.value = kinds[menu.value].level ?? range[1];
      show();
    }

    function show() {
      const [least, most] = kinds[menu.value].areasUm2;
      image.values.forEach((value, pixel) => {
        const grey = 255 * Math.max(0, (value - low) / (high - low || 1)) ** 0.65;
        picture.data.set([grey, grey, grey, 255], 4 * pixel);
      });
      let count = 0;
      for (const pixels of particles(image, typed.valueAsNumber, upper ?? Infinity)) {
        const area = pixels.length * pixelUm2;
        const fits = area >= least - 1e-9 && area <= (most ?? Infinity) + 1e-9;
        const colour = fits ? { soma: SOMA, microdomain: MICRODOMAIN }[menu.value] : NEITHER;
        count += fits;
        pixels.forEach((pixel) => picture.data.set(colour, 4 * pixel));
      }
      canvas.getContext("2d").putImageData(picture, 0, 0);
      counted.textContent = `${count} of the right size`;
      setting.textContent = `astrocyte: {movies: {${JSON.stringify(movie)}: {${menu.value}_threshold: ${typed.value}}}}`;
    }

    controls.append(menu, slider, typed, counted);
    place.append(controls, canvas, element("p", {}, setting));
    reset();
  };
}
