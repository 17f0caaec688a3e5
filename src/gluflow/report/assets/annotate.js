// The controls of annotate.html: tools, contrast, the list of ROIs, undo, and the saved file.
"use strict";
{
  const { shapes, element } = gluflow;
  const STYLE = `
    #verdict.good, section > h2 { display: none; }
    section:has(.part-annotate) { padding-top: 2px; }
    .part-annotate .bench { display: grid; grid-template-columns: minmax(0, 1fr) 310px; gap: 14px; }
    .part-annotate canvas { display: block; width: 100%; border-radius: 6px; background: #161b22; outline: 0; touch-action: none; cursor: crosshair; }
    .part-annotate canvas[data-tool=select] { cursor: default; }
    .part-annotate .controls { margin-bottom: 8px; }
    .part-annotate label { display: flex; align-items: center; gap: 6px; color: var(--faint); }
    .part-annotate button[aria-pressed=true] { border-color: var(--accent); background: #e2eefc; color: var(--accent); }
    .part-annotate aside { display: flex; flex-direction: column; contain: size; }
    .part-annotate ol { flex: 1; margin: 0; padding: 0; overflow: auto; border: 1px solid var(--rule); border-radius: 6px; list-style: none; }
    .part-annotate ol:empty::before { content: "Nothing is drawn yet."; display: block; padding: 10px; color: var(--faint); }
    .part-annotate li { display: flex; gap: 4px; padding: 4px; border-left: 5px solid; }
    .part-annotate li[aria-current=true] { background: #e2eefc; }
    .part-annotate li input { flex: 1; min-width: 0; padding: 2px 6px; border: 1px solid var(--rule); border-radius: 5px; font: inherit; }
    .part-annotate li select, .part-annotate li button { padding: 2px 6px; }
    .part-annotate .status { display: flex; justify-content: space-between; gap: 20px; margin-top: 6px; color: var(--faint); }
    .part-annotate output { white-space: nowrap; font-variant-numeric: tabular-nums; }
    @media (max-width: 800px) { .part-annotate .bench { grid-template-columns: minmax(0, 1fr); } .part-annotate aside { height: 260px; } }`;
  const TOOLS = {
    select: "Drag an ROI or its handles; double-click an edge to add a vertex, or a vertex to remove it. Scroll to zoom.",
    polygon: "Click each vertex, then the first again or Enter; or drag to draw freehand. Escape cancels. Shift-drag pans.",
    circle: "Drag from the centre outwards. Shift-drag pans.",
    ellipse: "Drag across it; afterwards, turn it by its handles. Shift-drag pans.",
    point: "Click the place.",
    line: "Click each vertex, then press Enter; or drag.",
  };
  const MARK_ROLES = { point: ["stimulus", "reference", "erase"], line: ["split"] };
  const SLIDER_STEPS = 1000;
  const capital = (word) => word[0].toUpperCase() + word.slice(1);
  const button = (text, onclick, more = {}) => element("button", { onclick, ...more }, text);

  function menu(ariaLabel, names, onchange) {
    const made = element("select", { ariaLabel, onchange: () => onchange(made.selectedIndex) });
    made.append(...names.map((name) => new Option(name, name)));
    return made;
  }

  class Editor {
    constructor(place, { file, roles, fields }) {
      Object.assign(this, { file, roles: new Map(roles), fields, history: [], isSaved: true });
      this.easel = new gluflow.Easel(this, (point) => this.showPointer(point));
      this.list = element("ol", { ariaLabel: "ROIs" });
      this.hint = element("span");
      this.readout = element("output");
      this.shared = element("input", { type: "checkbox", onchange: () => { this.remember(); this.field.sheet.own = !this.shared.checked; } });
      const isPerMovie = fields.length > 1 && fields[0].sheet.own;
      const sharing = isPerMovie ? [element("label", {}, this.shared, "Use these ROIs for every movie")] : [];
      place.append(element("style", {}, STYLE), this.makeTools(), this.makeDisplay(),
        element("div", { className: "bench" }, this.easel.canvas, element("aside", {}, this.list, ...sharing)),
        element("div", { className: "status" }, this.hint, this.readout));
      addEventListener("keydown", (event) => this.onKey(event));
      addEventListener("beforeunload", (event) => this.isSaved || event.preventDefault());
    }

    get rois() { return this.field.sheet.rois; }

    rolesOf(kind) { return [...this.roles.keys()].filter((role) => MARK_ROLES[kind]?.includes(role) ?? role !== "split"); }

    makeTools() {
      const tools = Object.keys(TOOLS).filter((tool) => this.rolesOf(tool).length);
      this.toolButtons = new Map(tools.map((tool) => [tool, button(capital(tool), () => this.setTool(tool))]));
      this.role = menu("Role of new ROIs", this.rolesOf("polygon"), () => { this.hint.textContent = this.roles.get(this.role.value); });
      this.undoButton = button("Undo", () => this.undo(), { disabled: true });
      const chooser = element("input", { type: "file", accept: ".json", hidden: true });
      chooser.onchange = () => this.open(chooser.files[0]).finally(() => { chooser.value = ""; });
      return element("div", { className: "controls" }, ...this.toolButtons.values(), element("label", {}, "as", this.role),
        element("span", { className: "spacer" }), this.undoButton, chooser, button("Open…", () => chooser.click()),
        button("Save annotations.json", () => this.save(), { className: "primary" }));
    }

    makeDisplay() {
      this.fieldMenu = menu("Field", this.fields.map(({ title }) => title), (index) => this.showField(index));
      this.imageMenu = menu("Image", [], (index) => this.showImage(index));
      this.sliders = ["Black", "White"].map((ariaLabel, end) => element("input", {
        type: "range", ariaLabel, max: SLIDER_STEPS, oninput: () => this.setContrast(end),
      }));
      return element("div", { className: "controls" }, ...(this.fields.length > 1 ? [this.fieldMenu] : []), this.imageMenu,
        ...this.sliders.map((slider) => element("label", {}, slider.ariaLabel, slider)), element("span", { className: "spacer" }),
        button("−", () => this.easel.zoom(1 / 1.5), { ariaLabel: "Zoom out" }), button("+", () => this.easel.zoom(1.5), { ariaLabel: "Zoom in" }),
        button("Fit", () => this.easel.fit()));
    }

    async showField(index) {
      const imageName = this.imageMenu.value;
      this.field = this.fields[index];
      this.fieldMenu.selectedIndex = index;
      this.imageMenu.replaceChildren(...this.field.images.map(({ name }) => new Option(name, name, false, name === imageName)));
      this.easel.setField(this.field.sheet.shape, this.field.step);
      this.refresh();
      await this.showImage(this.imageMenu.selectedIndex);
    }

    async showImage(index) {
      const image = this.image = this.field.images[index];
      image.pixels ??= await gluflow.revive(image.lazy);
      if (image !== this.image) return;
      // The sliders are quadratic: a few bright pixels leave most of the range empty.
      const [low, high] = image.range;
      this.sliders.forEach((slider, end) => { slider.value = SLIDER_STEPS * Math.sqrt((image.limits[end] - low) / (high - low || 1)); });
      this.easel.setImage(image.pixels, image.limits);
    }

    setContrast(end) {
      const { range: [low, high], limits, pixels } = this.image;
      limits[end] = low + (high - low) * (this.sliders[end].value / SLIDER_STEPS) ** 2;
      this.easel.setImage(pixels, limits);
    }

    showPointer(point) {
      const [y, x] = point.map(Math.round);
      const { sheet: { shape }, step } = this.field;
      const { pixels } = this.image;
      const isInside = pixels && y >= 0 && x >= 0 && y < shape[0] && x < shape[1];
      const value = isInside && pixels.values[Math.floor(y / step) * pixels.shape[1] + Math.floor(x / step)];
      this.readout.value = isInside ? `y ${y}, x ${x}: ${gluflow.format(value)}` : "";
    }

    setTool(tool) {
      this.tool = this.easel.canvas.dataset.tool = tool;
      this.easel.vertices = [];
      this.toolButtons.forEach((each, name) => { each.ariaPressed = name === tool; });
      this.hint.textContent = TOOLS[tool];
      this.easel.paint();
    }

    onKey(event) {
      if (event.target.matches("input:not([type=range]), select")) return;
      if (event.key === "z" && (event.ctrlKey || event.metaKey)) this.undo();
      else if (event.key === "Escape") this.setTool(this.easel.vertices.length ? this.tool : "select");
      else if (event.key === "Enter" && this.easel.vertices.length) this.easel.finish();
      else if (event.key !== "Delete" && event.key !== "Backspace") return;
      else if (this.easel.vertices.length) this.easel.vertices.pop();
      else if (this.selected) this.remove(this.selected);
      event.preventDefault();
      this.easel.paint();
    }

    // Called before every change.
    remember() {
      this.history = [...this.history.slice(-49), { field: this.field, sheet: structuredClone(this.field.sheet) }];
      this.undoButton.disabled = this.isSaved = false;
    }

    undo() {
      const last = this.history.pop();
      if (!last) return;
      last.field.sheet = last.sheet;
      this.isSaved = false;
      this.undoButton.disabled = !this.history.length;
      if (last.field === this.field) this.refresh();
      else this.showField(this.fields.indexOf(last.field));
    }

    add(shape) {
      this.remember();
      const roles = this.rolesOf(shape.kind);
      const role = roles.includes(this.role.value) ? this.role.value : roles[0];
      const roi = { label: this.freeLabel(role), role, ...shape };
      this.rois.push(roi);
      this.refresh(roi);
    }

    // The first soma is plain "soma", which GIAnT's NWB packaging looks for.
    freeLabel(role) {
      const taken = new Set(this.rois.map(({ label }) => label));
      for (let number = 1; ; number++) {
        const label = role === "roi" ? `ROI ${number}` : number > 1 ? `${role} ${number}` : role;
        if (!taken.has(label)) return label;
      }
    }

    remove(roi) {
      this.remember();
      this.rois.splice(this.rois.indexOf(roi), 1);
      this.refresh();
    }

    select(roi) {
      this.selected = roi;
      const index = this.rois.indexOf(roi);
      [...this.list.children].forEach((row, each) => { row.ariaCurrent = each === index; });
      const row = this.list.children[index];
      if (row) this.list.scrollTop = Math.min(row.offsetTop - this.list.offsetTop, Math.max(this.list.scrollTop, row.offsetTop - this.list.offsetTop + row.offsetHeight - this.list.clientHeight));
      this.easel.paint();
    }

    refresh(selected) {
      this.list.replaceChildren(...this.rois.map((roi) => this.makeRow(roi)));
      this.shared.checked = !this.field.sheet.own;
      this.select(selected);
    }

    makeRow(roi) {
      const roles = [...new Set([...this.rolesOf(roi.kind), roi.role])];
      const row = element("li");
      const change = (changes) => {
        this.remember();
        Object.assign(roi, changes);
        show();
        this.easel.paint();
      };
      const label = element("input", { ariaLabel: "Label", onchange: () => change(this.renamed(roi, label.value, roles)) });
      const role = menu("Role", roles, () => {
        const isMadeUp = new RegExp(`^(ROI|${roi.role})( \\d+)?$`).test(roi.label);
        change({ role: role.value, label: isMadeUp ? this.freeLabel(role.value) : roi.label });
      });
      const show = () => {
        [label.value, role.value, role.title] = [roi.label, roi.role, this.roles.get(roi.role) ?? ""];
        row.style.borderColor = gluflow.roleColours[roi.role];
      };
      show();
      row.append(label, role, button("✕", () => this.remove(roi), { ariaLabel: "Delete" }));
      row.addEventListener("focusin", () => this.select(roi));
      return row;
    }

    // A plain ROI that is named after a role takes that role, as it would in an ImageJ file.
    renamed(roi, typed, roles) {
      const label = typed.trim() || roi.label;
      const word = /soma/i.test(label) ? "soma" : label.toLowerCase().match(/[a-z]+/)?.[0];
      return { label, role: roi.role === "roi" && roles.includes(word) ? word : roi.role };
    }

    save() {
      const sheets = this.fields.map(({ sheet }) => sheet);
      const href = URL.createObjectURL(new Blob([JSON.stringify({ ...this.file, sheets })], { type: "application/json" }));
      element("a", { href, download: "annotations.json" }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
      this.isSaved = true;
      this.hint.textContent = `Saved ${sheets.flatMap(({ rois }) => rois).length} ROIs to your downloads.`;
    }

    // Go on from a saved file, whose canvas may have had another origin.
    async open(file) {
      const saved = await file.text().then(JSON.parse).catch(() => null);
      const isOurs = saved?.format === this.file.format && saved.version === this.file.version;
      const pairs = this.fields.map((field) => [field, isOurs && saved.sheets.find(({ path, trial }) => path === field.sheet.path && trial === field.sheet.trial)]);
      const [shown, found] = [this.field, pairs.filter(([, sheet]) => sheet)];
      for (const [field, { rois, own, field_origin_px: origin }] of found) {
        this.field = field;
        this.remember();
        rois.forEach((roi) => shapes.move(roi, origin.map((value, axis) => Math.round(field.sheet.field_origin_px[axis] - value))));
        Object.assign(field.sheet, { rois, own });
      }
      this.field = shown;
      this.refresh();
      this.hint.textContent = found.length ? `Opened ${file.name}.` : `${file.name} was not saved from this experiment's page.`;
    }
  }

  gluflow.parts.annotate = async (place, data) => {
    gluflow.editor = new Editor(place, data);
    await gluflow.editor.showField(0);
    gluflow.editor.setTool("polygon");
  };
}
