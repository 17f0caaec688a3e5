// A table to sort, filter, tick and save. Only one page of rows is in the document at a time.
"use strict";
{
  const { element, format } = gluflow;
  const PAGE_ROWS = 100;
  const SHORT_ROWS = 12; // a table this short needs no tools
  const naturally = new Intl.Collator("en", { numeric: true }).compare;
  const isMissing = (cell) => cell === null || Number.isNaN(cell);

  class Table {
    constructor(place, data) {
      Object.assign(this, data, { page: 0, direction: 1, sortedBy: null, ticked: new Set(data.ticks?.ticked) });
      this.numeric = this.columns.map((cells) => cells.some((cell) => typeof cell === "number"));
      this.shown = this.keys.map((_, row) => row);
      this.body = element("tbody");
      this.scroller = element("div", { className: "scroller" },
        element("table", { className: this.topic ? "linked" : "" }, this.header(), this.body));
      place.append(this.controls(), this.scroller);
      if (this.ticks?.setting) this.setting = place.appendChild(element("code"));
      this.fill();
      gluflow.on(this.topic, place, (key) => this.reveal(key));
      if (this.ticks) this.listenForTicks(place);
    }

    header() {
      this.heads = this.names.map((name, column) => element("th", {
        className: this.numeric[column] ? "number" : "", tabIndex: 0, onclick: () => this.sort(column),
        onkeydown: ({ key }) => { if (key === "Enter") this.sort(column); },
      }, String(name)));
      return element("thead", {}, element("tr", {}, ...this.heads, ...(this.ticks ? [element("th", {}, this.ticks.label)] : [])));
    }

    controls() {
      const button = (label, onclick) => element("button", { onclick }, label);
      this.search = element("input", { type: "search", placeholder: "Filter", ariaLabel: "Filter", oninput: () => this.arrange() });
      this.count = element("span", { className: "faint" });
      this.back = button("‹", () => this.turn(this.page - 1));
      this.forth = button("›", () => this.turn(this.page + 1));
      const tools = this.keys.length > SHORT_ROWS
        ? [this.count, this.back, this.forth, this.search, button("Save table", () => this.save())] : [];
      return element("div", { className: "controls" }, element("h3", {}, this.title), element("span", { className: "spacer" }), ...tools);
    }

    save() {
      gluflow.saveCsv("table.csv", [this.names, ...this.shown.map((row) => this.columns.map((cells) => cells[row]))]);
    }

    sort(column) {
      this.direction = column === this.sortedBy ? -this.direction : 1;
      this.sortedBy = column;
      this.heads.forEach((head, index) => { head.ariaSort = index !== column ? null : this.direction > 0 ? "ascending" : "descending"; });
      this.arrange();
    }

    passes(row) {
      const wanted = this.search.value.toLowerCase();
      return !wanted || this.columns.some((cells) => format(cells[row]).toLowerCase().includes(wanted));
    }

    arrange() {
      this.shown = [...this.keys.keys()].filter((row) => this.passes(row));
      const cells = this.columns[this.sortedBy];
      const compare = (a, b) => (typeof a === "number" && typeof b === "number" ? a - b : naturally(a, b));
      // Missing values go last whichever way the rest is sorted.
      if (cells) this.shown.sort((a, b) => isMissing(cells[a]) - isMissing(cells[b]) || this.direction * compare(cells[a], cells[b]));
      this.turn(0);
    }

    turn(page) {
      this.page = page;
      this.fill();
      this.scroller.scrollTop = 0;
    }

    fill() {
      const first = this.page * PAGE_ROWS;
      const rows = this.shown.slice(first, first + PAGE_ROWS);
      const paged = this.shown.length > PAGE_ROWS;
      this.lines = new Map(rows.map((row) => [row, this.line(row)]));
      this.body.replaceChildren(...this.lines.values());
      this.count.textContent = `${paged ? `${first + 1}–${first + rows.length} of ` : ""}${this.shown.length} rows`;
      Object.assign(this.back, { hidden: !paged, disabled: !first });
      Object.assign(this.forth, { hidden: !paged, disabled: first + PAGE_ROWS >= this.shown.length });
      this.mark();
    }

    line(row) {
      const key = this.keys[row];
      const cells = this.columns.map((values, column) => {
        const text = format(values[row]);
        const content = !column && this.links[row] ? element("a", { href: this.links[row] }, text) : text;
        return element("td", { className: this.numeric[column] ? "number" : "" }, content);
      });
      if (this.ticks) {
        const onchange = ({ target }) => this.tick(key, target.checked);
        cells.push(element("td", {}, element("input", { type: "checkbox", ariaLabel: `${this.ticks.label} ${key}`, onchange })));
      }
      const onclick = ({ target }) => { if (target.type !== "checkbox") gluflow.select(this.topic, key); };
      return element("tr", { onclick }, ...cells);
    }

    mark() {
      for (const [row, line] of this.lines) {
        const ticked = this.ticked.has(this.keys[row]);
        line.classList.toggle("selected", this.keys[row] === this.selected);
        line.classList.toggle("ticked", ticked);
        if (this.ticks) line.querySelector("input").checked = ticked;
      }
      if (this.setting) this.setting.textContent = `${this.ticks.setting}: ${JSON.stringify(this.keys.filter((key) => this.ticked.has(key)))}`;
    }

    reveal(key) {
      this.selected = key;
      const position = this.shown.findIndex((row) => this.keys[row] === key);
      if (position >= 0 && !this.lines.has(this.shown[position])) this.turn(Math.floor(position / PAGE_ROWS));
      this.mark();
      const top = this.lines.get(this.shown[position])?.offsetTop;
      const { scrollTop, clientHeight } = this.scroller;
      if (top < scrollTop + 28 || top > scrollTop + clientHeight - 28) this.scroller.scrollTop = top - clientHeight / 2;
    }

    // The set of ticked keys is itself a selection, which other parts may show or change.
    listenForTicks(place) {
      this.tickTopic = `${this.topic || this.ticks.label} ticked`;
      this.ticked = gluflow.selected(this.tickTopic) ?? this.ticked;
      gluflow.on(this.tickTopic, place, (keys) => { this.ticked = keys; this.mark(); });
      gluflow.select(this.tickTopic, this.ticked);
    }

    tick(key, on) {
      this.ticked[on ? "add" : "delete"](key);
      gluflow.select(this.tickTopic, this.ticked);
    }
  }

  gluflow.Table = Table;
  gluflow.parts.table = (place, data) => new Table(place, { title: "", links: [], ...data });
}
