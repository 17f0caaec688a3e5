// The drawing surface of annotate.html: the image, its zoom, and what the pointer does with each tool.
"use strict";
{
  const { shapes, element } = gluflow;
  const REACH = 7; // screen pixels within which a handle or edge is hit
  const FREEHAND_STEP = 9;
  gluflow.roleColours = {
    roi: "#ffd23f", soma: "#ff7ad9", exclusion: "#ff6b5e", background: "#6fb7ff", search: "#5fe08b", territory: "#5fe08b",
    reference: "#c9a2ff", stimulus: "#ff9f43", add: "#5fe08b", erase: "#ff6b5e", split: "#5ee6e6",
  };

  // `editor` holds `rois`, `selected` and `tool`, and is told by `remember`, `add` and `select` what happens.
  gluflow.Easel = class {
    constructor(editor, onPointer) {
      this.editor = editor;
      this.canvas = element("canvas", { tabIndex: 0, ariaLabel: "The image to draw on" });
      this.picture = element("canvas");
      this.vertices = [];
      this.canvas.onpointerdown = (event) => this.press(event);
      this.canvas.onpointermove = (event) => {
        this.pointer = this.pointOf(event);
        this.gesture?.move?.(this.pointer);
        onPointer(this.pointer);
        this.paint();
      };
      this.canvas.onpointerup = this.canvas.onpointercancel = (event) => {
        const { gesture } = this;
        this.gesture = null;
        gesture?.end?.(this.pointOf(event));
        this.paint();
      };
      this.canvas.ondblclick = (event) => (this.vertices.length ? this.finish() : this.editVertex(this.pointOf(event)));
      this.canvas.oncontextmenu = (event) => event.preventDefault();
      this.canvas.addEventListener("wheel", (event) => {
        event.preventDefault();
        this.zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, this.pointOf(event));
      }, { passive: false });
      new ResizeObserver(() => this.shape && this.canvas.clientWidth !== this.width && this.fit()).observe(this.canvas);
    }

    get reach() { return REACH / this.scale; }

    toScreen = ([y, x]) => [(x - this.corner[1]) * this.scale, (y - this.corner[0]) * this.scale];

    pointOf(event) {
      const box = this.canvas.getBoundingClientRect();
      return [this.corner[0] + (event.clientY - box.top) / this.scale, this.corner[1] + (event.clientX - box.left) / this.scale];
    }

    // Show a field of `shape` pixels, whose images have one value for each `step` by `step` of them.
    setField(shape, step) {
      Object.assign(this, { shape, step, vertices: [] });
      this.fit();
    }

    setImage({ shape: [height, width], values }, [low, high]) {
      const pixels = new ImageData(width, height);
      values.forEach((value, index) => {
        pixels.data.fill(255 * (value - low) / (high - low || 1), 4 * index, 4 * index + 3);
        pixels.data[4 * index + 3] = Number.isNaN(value) ? 0 : 255;
      });
      Object.assign(this.picture, { width, height }).getContext("2d").putImageData(pixels, 0, 0);
      this.paint();
    }

    fit() {
      this.width = this.canvas.clientWidth;
      this.height = Math.round(Math.max(380, Math.min(innerHeight - this.canvas.offsetTop - 60, this.width * this.shape[0] / this.shape[1] + 40)));
      this.canvas.style.height = `${this.height}px`;
      this.scale = Math.min((this.height - 24) / this.shape[0], (this.width - 24) / this.shape[1]);
      this.corner = [this.height, this.width].map((size, axis) => (this.shape[axis] - 1 - size / this.scale) / 2);
      this.paint();
    }

    zoom(factor, about = [this.height, this.width].map((size, axis) => this.corner[axis] + size / this.scale / 2)) {
      const scale = Math.min(200, Math.max(0.05, this.scale * factor));
      this.corner = this.corner.map((value, axis) => about[axis] - (about[axis] - value) * this.scale / scale);
      this.scale = scale;
      this.paint();
    }

    press(event) {
      this.canvas.focus({ preventScroll: true });
      this.canvas.setPointerCapture(event.pointerId);
      const point = this.pointOf(event);
      const { tool } = this.editor;
      if (event.button || event.shiftKey) this.gesture = this.pan(point);
      else if (tool === "select") this.gesture = this.grab(point);
      else if (tool === "circle" || tool === "ellipse") this.gesture = this.dragOut(tool, point);
      else if (tool === "point") this.editor.add(shapes.through(tool, [point]));
      else this.gesture = this.addVertices(point);
      this.paint();
    }

    pan(from) {
      return { move: (to) => { this.corner = this.corner.map((value, axis) => value + from[axis] - to[axis]); } };
    }

    handleAt(point) {
      const handles = this.editor.selected ? shapes.handles(this.editor.selected) : [];
      const near = handles.filter(({ at }) => shapes.distance(at, point) <= this.reach);
      return near.sort((a, b) => shapes.distance(a.at, point) - shapes.distance(b.at, point))[0];
    }

    // Take hold of a handle, or else an ROI, or else the image.
    grab(from) {
      const { editor } = this;
      const handle = this.handleAt(from);
      const isHit = (roi) => shapes.contains(roi, from) || shapes.edgeAt(roi, from, this.reach);
      const roi = handle || (editor.selected && isHit(editor.selected)) ? editor.selected : editor.rois.findLast(isHit);
      editor.select(roi);
      if (!roi) return this.pan(from);
      let last = null;
      return {
        move: (to) => {
          if (!last && shapes.distance(from, to) < this.reach / 2) return; // a click must not nudge it
          if (!last) editor.remember();
          if (handle) handle.drag(to);
          else shapes.move(roi, to.map((value, axis) => value - (last ?? from)[axis]));
          last = to;
        },
      };
    }

    dragOut(kind, from) {
      return {
        move: (to) => { this.gesture.preview = shapes.dragged(kind, from, to); },
        end: (to) => {
          const made = shapes.dragged(kind, from, to);
          if (Math.min(...made.semi_axes_px) >= this.reach / 3) this.editor.add(made);
        },
      };
    }

    // Each click adds a vertex, and a drag draws freehand.
    addVertices(from) {
      const { vertices } = this;
      const isNear = (vertex, point, reach = this.reach) => shapes.distance(vertex, point) <= reach;
      if (vertices.length >= 3 && isNear(vertices[0], from)) return { end: () => this.finish() };
      const wasEmpty = !vertices.length;
      if (wasEmpty || !isNear(vertices.at(-1), from, this.reach / 2)) vertices.push(from);
      return {
        move: (to) => vertices.length && !isNear(vertices.at(-1), to, FREEHAND_STEP / this.scale) && vertices.push(to),
        end: () => wasEmpty && vertices.length >= 3 && this.finish(),
      };
    }

    finish() {
      const { tool } = this.editor;
      if (this.vertices.length >= (tool === "polygon" ? 3 : 2)) this.editor.add(shapes.through(tool, this.vertices.splice(0)));
    }

    // A double click removes a vertex, or adds one to an edge.
    editVertex(point) {
      const { selected, tool } = this.editor;
      if (tool !== "select" || !selected || selected.kind === "point") return;
      const [handle, edge] = [this.handleAt(point), shapes.edgeAt(selected, point, this.reach)];
      if (!handle?.remove && !edge) return;
      this.editor.remember();
      if (handle) handle.remove();
      else edge.line.splice(edge.index + 1, 0, point);
      this.paint();
    }

    paint() {
      if (!this.shape) return;
      Object.assign(this.canvas, { width: this.width * devicePixelRatio, height: this.height * devicePixelRatio });
      const pen = this.canvas.getContext("2d");
      pen.scale(devicePixelRatio, devicePixelRatio);
      Object.assign(pen, { imageSmoothingEnabled: this.scale * this.step < 1, font: "12px system-ui", textAlign: "center", lineJoin: "round" });
      const size = this.step * this.scale;
      pen.drawImage(this.picture, ...this.toScreen([-0.5, -0.5]), this.picture.width * size, this.picture.height * size);
      const { rois, selected } = this.editor;
      for (const roi of rois) this.paintRoi(pen, roi, roi === selected, roi === selected || rois.length <= 60);
      const draft = this.vertices.length ? shapes.through("line", [...this.vertices, this.pointer ?? this.vertices[0]]) : this.gesture?.preview;
      if (draft) this.paintRoi(pen, draft, true, false);
    }

    paintRoi(pen, roi, isSelected, isLabelled) {
      const colour = gluflow.roleColours[roi.role] ?? "#fff";
      const path = shapes.path(roi, this.toScreen, this.scale);
      pen.fillStyle = `${colour}26`;
      if (isSelected && roi.role && shapes.hasArea(roi)) pen.fill(path, "evenodd");
      Object.assign(pen, { strokeStyle: "#000a", lineWidth: 3.5 }).stroke(path);
      if (isLabelled) {
        const [x, y] = this.toScreen(shapes.top(roi));
        pen.strokeText(roi.label, x, y - 8);
        Object.assign(pen, { fillStyle: colour }).fillText(roi.label, x, y - 8);
      }
      Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5, fillStyle: "#fff" }).stroke(path);
      for (const { at } of isSelected ? shapes.handles(roi) : []) {
        const [x, y] = this.toScreen(at);
        pen.fillRect(x - 3, y - 3, 6, 6);
      }
    }
  };
}
