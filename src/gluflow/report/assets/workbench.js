// An imaging path's map beside the chosen source, with the keys and buttons that curate.
"use strict";
{
  const { element } = gluflow;
  const MAP_HEIGHT = 440;
  const PROMPTS = { add: "Click the synapse on the map. Esc cancels.", merge: "Click the source to merge it with. Esc cancels." };
  const benches = [];

  const cross = ([y, x], arm) => ({ x: [x - arm, x + arm, NaN, x, x, NaN], y: [y, y, NaN, y - arm, y + arm, NaN] });

  class Workbench {
    constructor(place, data) {
      Object.assign(this, data, { place, curation: gluflow.curation, mode: "", plots: [] });
      this.status = element("span", { className: "faint", role: "status" });
      this.edits = element("div", { className: "controls edits" });
      [this.left, this.right] = [element("div"), element("div", { className: "part-source" })];
      this.screen = element("div", { className: "screen" }, this.toolbar(), this.left, this.right);
      place.append(this.screen);
    }

    toolbar() {
      const button = (label, title, onclick, className = "") => element("button", { title, onclick, className }, label);
      this.name = element("h3");
      this.buttons = {
        reject: button("Reject (X)", "Leave the source out, or keep it again", () => this.reject()),
        merge: button("Merge (M)", "Join two sources that are one synapse", () => this.toggle("merge")),
        add: button("Add (A)", "Add a synapse that was missed", () => this.toggle("add")),
        undo: button("Undo (Z)", "Undo the last change", () => this.undo()),
      };
      return element("div", { className: "controls" }, this.name,
        button("‹", "Previous source", () => this.step(-1)), button("›", "Next source", () => this.step(1)),
        ...Object.values(this.buttons), this.status, element("span", { className: "spacer" }),
        button("Save curation.csv", "Then run: gluflow curate RESULTS curation.csv", () => this.curation.save(), "primary"));
    }

    async draw() {
      await this.drawMaps();
      this.left.append(this.edits);
      if (this.traces) {
        this.table = new gluflow.SourceTable(this.place.appendChild(element("div", { className: "part" })), this.listing);
        this.table.onarrange = () => this.showStatus();
        this.viewer = gluflow.sourceViewer(this.right, this.traces);
        gluflow.on(this.topic, this.place, (key) => this.choose(key));
        gluflow.on(`${this.topic} cited`, this.place, (keys) => this.table.cite(keys.filter((key) => this.keys.includes(key))));
        // The imaging paths share a topic: the first to be drawn makes the selection.
        await (gluflow.selected(this.topic) === undefined ? gluflow.select(this.topic, this.strongest) : this.choose(this.strongest));
      }
      gluflow.on("curation", this.place, () => this.showEdits());
    }

    // Both maps are shown if they fit above each other, and otherwise one at a time.
    async drawMaps() {
      const sheets = [];
      for (const { data } of this.maps) {
        const sheet = this.left.appendChild(element("div", { className: "map" }));
        const plot = await gluflow.parts.image(sheet, { ...await gluflow.revive(data), maxHeight: MAP_HEIGHT });
        plot.append(element("div", { className: "catcher", onclick: (event) => this.addAt(plot, event) }));
        this.plots.push({ added: gluflow.highlighter(plot, "#7be08a", 2), merged: gluflow.highlighter(plot, "#ff9f43", 2.5) });
        sheets.push(sheet);
      }
      if (this.left.offsetHeight <= MAP_HEIGHT + 60) return;
      const menu = element("select", { ariaLabel: "Map" }, ...this.maps.map(({ data }) => new Option(data.title)));
      menu.onchange = () => sheets.forEach((sheet, index) => { sheet.hidden = index !== menu.selectedIndex; });
      sheets.forEach((sheet) => sheet.querySelector("h3").remove());
      this.left.prepend(menu);
      menu.onchange();
    }

    choose(key) {
      if (this.mode === "merge" && key !== this.key) {
        const refusal = this.curation.merge(this.key, key);
        this.toggle("", refusal);
      }
      if (!this.keys.includes(key)) return undefined;
      this.key = key;
      this.showStatus();
      const row = this.keys.indexOf(key);
      return this.viewer(key, row, Object.fromEntries(this.listing.names.map((name, column) => [name, this.listing.columns[column][row]])));
    }

    step(by) {
      const listed = this.table?.listed() ?? [];
      if (!listed.length) return;
      this.toggle("");
      const position = listed.indexOf(this.key);
      gluflow.select(this.topic, listed.at(position < 0 ? 0 : (position + by) % listed.length));
    }

    reject() {
      if (this.key) this.curation.reject([this.key], !this.curation.rejected.has(this.key));
    }

    undo() {
      this.toggle("");
      this.curation.undo();
    }

    toggle(mode, message = "") {
      this.mode = mode === this.mode || (mode === "merge" && !this.key) ? "" : mode;
      this.screen.dataset.mode = this.mode;
      this.showStatus(message);
    }

    addAt(plot, { clientX, clientY }) {
      const [{ xaxis, yaxis }, box] = [plot._fullLayout, plot.getBoundingClientRect()];
      const [down, right] = [clientY - box.top - yaxis._offset, clientX - box.left - xaxis._offset];
      if (down < 0 || down > yaxis._length || right < 0 || right > xaxis._length) return;
      this.curation.add(this.path, [yaxis.p2l(down), xaxis.p2l(right)]);
      this.toggle("");
    }

    showStatus(message = "") {
      const { curation, buttons } = this;
      const isRejected = curation.rejected.has(this.key);
      const listed = this.table?.listed() ?? [];
      const position = listed.indexOf(this.key) + 1;
      this.name.textContent = this.key ? `Source ${this.key}${position ? ` (${position} of ${listed.length})` : ""}` : "No source";
      Object.assign(buttons.reject, { textContent: isRejected ? "Keep (X)" : "Reject (X)", disabled: !this.key });
      buttons.merge.disabled = !this.key;
      buttons.undo.disabled = !curation.history.length;
      for (const mode of ["merge", "add"]) buttons[mode].ariaPressed = this.mode === mode;
      this.screen.classList.toggle("rejected", isRejected);
      const where = curation.isStored ? "Kept in this browser, not yet applied." : "This browser keeps nothing: save before closing.";
      this.status.textContent = message || PROMPTS[this.mode] || `${curation.rejected.size} rejected. ${curation.isChanged ? where : ""}`;
    }

    showEdits() {
      const { curation } = this;
      const merges = curation.state.merges.filter(({ members }) => curation.places[members[0]][0] === this.path);
      const added = curation.state.added.filter(({ path }) => path === this.path);
      const link = ({ members }) => {
        const [y, x] = [2, 3].map((column) => [...members.map((key) => curation.places[key][column]), NaN]);
        return { x, y };
      };
      for (const plot of this.plots) {
        plot.added(added.map(({ place }) => cross(place, this.radius)));
        plot.merged(merges.map(link));
      }
      const chip = (edit, words) => element("button", { title: "Take it back", onclick: () => curation.takeBack(edit) }, `${words} ✕`);
      this.edits.replaceChildren(
        ...merges.map((merge) => chip(merge, `Merge ${merge.members.join(" + ")}${merge.key ? ` = ${merge.key}` : ""}`)),
        ...added.map((each) => chip(each, `Add ${each.key ?? `at y ${each.place[0].toFixed(0)}, x ${each.place[1].toFixed(0)}`}`)),
        ...(curation.isChanged ? [element("button", { onclick: () => curation.change(curation.applied) }, "Discard my changes")] : []),
      );
      this.showStatus();
    }

    press(key) {
      return {
        arrowleft: () => this.step(-1), arrowup: () => this.step(-1), arrowright: () => this.step(1), arrowdown: () => this.step(1),
        x: () => this.reject(), m: () => this.toggle("merge"), a: () => this.toggle("add"), z: () => this.undo(), escape: () => this.toggle(""),
      }[key];
    }
  }

  // Keys belong to the workbench in the middle of the window, unless they are typed into a field.
  addEventListener("keydown", (event) => {
    const key = event.key.toLowerCase();
    if (event.target.matches("input:not([type=checkbox]), select") || event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z")) return;
    const action = benches.find(({ place }) => {
      const { top, bottom } = place.getBoundingClientRect();
      return top < 0.6 * innerHeight && bottom > 0.4 * innerHeight;
    })?.press(key);
    if (!action) return;
    event.preventDefault();
    action();
  });
  // A menu gives the keys back once it has been used.
  addEventListener("change", ({ target }) => { if (target.matches(".part-workbench :is(select, input)")) target.blur(); });

  gluflow.parts.workbench = (place, data) => {
    benches.push(new Workbench(place, data));
    return benches.at(-1).draw();
  };
}
