// The user's rejections, merges and additions: one state for all imaging paths, with undo, kept in the browser.
"use strict";
{
  const HEADER = ["path", "source", "y_px", "x_px", "action", "group", "trial", "corner_y_px", "corner_x_px"];
  const signature = ({ rejected, merges, added }) => JSON.stringify([rejected.toSorted(), merges, added]);

  // `state` is never changed in place. A merge or an addition that a run has made has the `key` of its source.
  class Curation {
    constructor({ topic, identity, places, landmarks, applied }) {
      Object.assign(this, { topic, places, landmarks, applied, history: [], slot: `gluflow curation ${identity}` });
      this.show(this.recall() ?? applied);
      // The same report may be open twice.
      addEventListener("storage", ({ key }) => { if (key === this.slot) this.show(this.recall() ?? applied); });
      addEventListener("beforeunload", (event) => { if (this.isChanged && !this.isStored) event.preventDefault(); });
    }

    get isChanged() { return signature(this.state) !== signature(this.applied); }

    recall() {
      try {
        const stored = JSON.parse(localStorage.getItem(this.slot));
        this.isStored = true;
        return stored;
      } catch {
        return null;
      }
    }

    store(state) {
      try {
        localStorage.setItem(this.slot, JSON.stringify(state));
        this.isStored = true;
      } catch {
        this.isStored = false; // the browser forbids it, or is full
      }
      this.show(state);
    }

    show(state) {
      this.state = state;
      this.rejected = new Set(state.rejected);
      gluflow.select(`${this.topic} ticked`, this.rejected);
      gluflow.select("curation", state);
    }

    change(changes) {
      this.history.push({ state: this.state, selected: gluflow.selected(this.topic) });
      this.store({ ...this.state, ...changes });
    }

    undo() {
      const last = this.history.pop();
      if (!last) return;
      this.store(last.state);
      if (last.selected) gluflow.select(this.topic, last.selected);
    }

    reject(keys, on) {
      const chosen = new Set(keys);
      const others = this.state.rejected.filter((key) => !chosen.has(key));
      const merges = this.state.merges
        .map((merge) => (merge.key ? merge : { members: merge.members.filter((key) => !chosen.has(key)) }))
        .filter(({ members }) => members.length > 1);
      this.change(on ? { rejected: [...others, ...chosen], merges } : { rejected: others });
    }

    // Return why the two cannot be merged, or "".
    merge(...keys) {
      if (this.applied.added.some(({ key }) => keys.includes(key))) return "An added synapse cannot be merged. Take it back instead.";
      if (this.places[keys[0]][0] !== this.places[keys[1]][0]) return "Sources of different paths cannot be merged.";
      const parts = keys.flatMap((key) => this.applied.merges.find((merge) => merge.key === key)?.members ?? [key]);
      const joined = this.state.merges.filter(({ members }) => members.some((key) => parts.includes(key)));
      const members = [...new Set([...joined.flatMap((merge) => merge.members), ...parts])];
      const merges = [...this.state.merges.filter((merge) => !joined.includes(merge)), { members }];
      this.change({ merges, rejected: this.state.rejected.filter((key) => !members.includes(key)) });
      return "";
    }

    add(path, place) {
      this.change({ added: [...this.state.added, { path, place: place.map((value) => Number(value.toFixed(2))) }] });
    }

    takeBack(edit) {
      const [merges, added] = [this.state.merges, this.state.added].map((edits) => edits.filter((each) => each !== edit));
      this.change({ merges, added });
    }

    save() {
      const { rejected, merges, added } = this.state;
      const row = (place, action, group = "") => [...place, action, group, ...this.landmarks[place[0]]];
      const made = (state) => [...state.merges, ...state.added].map(({ key }) => key);
      const takenBack = made(this.applied).filter((key) => !made(this.state).includes(key));
      gluflow.saveCsv("curation.csv", [
        HEADER,
        ...rejected.filter((key) => !takenBack.includes(key)).map((key) => row(this.places[key], "reject")),
        ...merges.flatMap(({ members }, index) => members.map((key) => row(this.places[key], "merge", index + 1))),
        ...added.map(({ path, place }) => row([path, "", ...place], "add")),
      ]);
    }
  }

  gluflow.parts.curation = (place, data) => {
    place.hidden = true;
    gluflow.curation = new Curation(data);
  };

  // The table of sources, with a threshold on any column, by which to filter and to reject.
  gluflow.SourceTable = class extends gluflow.Table {
    controls() {
      const { element } = gluflow;
      const controls = super.controls();
      const oninput = () => this.arrange();
      const options = (texts) => texts.map((text) => new Option(text, text));
      this.column = element("select", { ariaLabel: "Threshold column", oninput }, ...options(this.names.filter((_, column) => this.numeric[column])));
      this.column.value = "Reliability";
      this.side = element("select", { ariaLabel: "Threshold side", oninput }, ...options(["below", "above"]));
      this.threshold = element("input", { type: "number", step: "any", ariaLabel: "Threshold", placeholder: "threshold", oninput });
      this.status = element("select", { ariaLabel: "Show", oninput }, ...options(["all", "kept", "rejected"]));
      this.rejectAll = element("button", { disabled: true, onclick: () => gluflow.curation.reject(this.listed(), true) }, "Reject these");
      this.cited = element("button", { hidden: true, onclick: () => this.cite([]) }, "Only those of the finding ✕");
      controls.prepend("Show", this.status, "with", this.column, this.side, this.threshold, this.rejectAll, this.cited);
      return controls;
    }

    listed() { return this.shown.map((row) => this.keys[row]); }

    passes(row) {
      const [key, value, threshold] = [this.keys[row], this.columns[this.names.indexOf(this.column.value)][row], this.threshold.valueAsNumber];
      const isBeyond = value !== null && (this.side.value === "below" ? value < threshold : value > threshold);
      const hasStatus = this.status.value === "all" || this.ticked.has(key) === (this.status.value === "rejected");
      return hasStatus && (Number.isNaN(threshold) || isBeyond) && (!this.only?.size || this.only.has(key)) && super.passes(row);
    }

    arrange() {
      super.arrange();
      const isFiltered = this.shown.length > 0 && this.shown.length < this.keys.length;
      Object.assign(this.rejectAll, { disabled: !isFiltered, textContent: isFiltered ? `Reject these ${this.shown.length}` : "Reject these" });
      this.onarrange?.();
    }

    cite(keys) {
      this.only = new Set(keys);
      this.cited.hidden = !keys.length;
      this.arrange();
    }

    tick(key, on) { gluflow.curation.reject([key], on); }
  };
}
