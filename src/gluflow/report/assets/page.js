// The core of every page: unpacking data, drawing parts, and the selections that link them.
"use strict";
const gluflow = { parts: {} };
{
  const TYPES = { u1: Uint8Array, u2: Uint16Array, f4: Float32Array, f8: Float64Array };
  const topics = new Map();

  // Strings become text nodes, so nothing that a user typed is ever parsed as HTML.
  gluflow.element = (tag, properties = {}, ...children) => {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  };
  const { element } = gluflow;

  gluflow.format = (value) => {
    if (value === null || value === undefined || Number.isNaN(value)) return "–";
    if (typeof value === "boolean") return value ? "yes" : "no";
    if (typeof value !== "number" || Number.isInteger(value)) return String(value);
    return Math.abs(value) >= 1000 ? value.toFixed(0) : String(Number(value.toPrecision(4)));
  };

  async function unpack(packed) {
    const text = atob(packed.data);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    const stored = new TYPES[packed.$array](await new Response(stream).arrayBuffer());
    if (!("step" in packed)) return { shape: packed.shape, values: stored };
    const missing = 2 ** (8 * stored.BYTES_PER_ELEMENT) - 1;
    const values = new (packed.$array === "u1" ? Float32Array : Float64Array)(stored.length);
    for (let i = 0; i < stored.length; i++) values[i] = stored[i] === missing ? NaN : packed.low + packed.step * stored[i];
    return { shape: packed.shape, values };
  }

  // Nested parts, and whatever lies under the name `lazy`, stay packed until they are needed.
  gluflow.revive = async (item) => {
    if (item === null || typeof item !== "object" || ArrayBuffer.isView(item) || ("part" in item && "data" in item)) return item;
    if ("$array" in item) return unpack(item);
    if (Array.isArray(item)) return item.some((each) => each && typeof each === "object") ? Promise.all(item.map(gluflow.revive)) : item;
    const entries = Object.entries(item).map(async ([key, value]) => [key, key === "lazy" ? value : await gluflow.revive(value)]);
    return Object.fromEntries(await Promise.all(entries));
  };

  gluflow.rows = ({ shape, values }) => {
    const width = values.length / shape[0];
    return Array.from({ length: shape[0] }, (_, row) => values.subarray(row * width, (row + 1) * width));
  };

  // Every part takes its place before any is drawn, so that each knows its width.
  gluflow.draw = async (parent, parts) => {
    const places = parts.map(({ part }) => parent.appendChild(element("div", { className: `part part-${part}` })));
    for (const [index, { part, data }] of parts.entries()) {
      try {
        const revived = await gluflow.revive(data);
        if (places[index].isConnected) await gluflow.parts[part](places[index], revived);
      } catch (error) {
        if (!places[index].isConnected) return;
        places[index].append(element("p", { className: "error" }, `This part could not be drawn: ${error}`));
        console.error(error);
      }
    }
  };

  // Replace what `parent` shows without letting the page jump.
  gluflow.redraw = async (parent, parts) => {
    parent.style.minHeight = `${parent.offsetHeight}px`;
    const old = [...parent.querySelectorAll(".js-plotly-plot")];
    const content = element("div");
    parent.replaceChildren(content);
    await gluflow.draw(content, parts);
    old.forEach((plot) => Plotly.purge(plot));
    if (content.isConnected) parent.style.minHeight = "";
  };

  const topicNamed = (name) => topics.get(name) ?? topics.set(name, { listeners: [] }).get(name);
  gluflow.selected = (name) => topicNamed(name).key;
  gluflow.select = (name, key) => {
    if (!name) return undefined;
    const topic = Object.assign(topicNamed(name), { key });
    topic.listeners = topic.listeners.filter(({ owner }) => owner.isConnected);
    return Promise.all(topic.listeners.map(({ listener }) => listener(key)));
  };
  // `listener` hears the present selection, and later ones for as long as `owner` is on the page.
  gluflow.on = (name, owner, listener) => {
    if (!name) return undefined;
    const topic = topicNamed(name);
    topic.listeners.push({ owner, listener });
    return topic.key === undefined ? undefined : listener(topic.key);
  };

  const csvCell = (cell) => {
    if (typeof cell !== "string") return cell === null || Number.isNaN(cell) ? "" : String(cell);
    const text = /^(\s*[=+\-@]|[\t\r])/.test(cell) && !Number.isFinite(Number(cell)) ? `'${cell}` : cell;
    return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  gluflow.saveCsv = (name, rows) => {
    const text = rows.map((row) => `${row.map(csvCell).join(",")}\n`).join("");
    const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
    element("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };

  // A menu of `keys` with buttons for the previous and the next, tied to a topic.
  gluflow.menu = (place, topic, label, keys) => {
    const menu = element("select", { ariaLabel: label, onchange: () => gluflow.select(topic, menu.value) });
    for (const key of keys) menu.append(new Option(key, key));
    const move = (by) => () => gluflow.select(topic, keys.at((menu.selectedIndex + by) % keys.length));
    const controls = element("div", { className: "controls" }, element("h3", {}, label), menu,
      element("button", { onclick: move(-1) }, "‹ Previous"), element("button", { onclick: move(1) }, "Next ›"));
    place.append(controls);
    gluflow.on(topic, place, (key) => { if (keys.includes(key)) menu.value = key; });
    return controls;
  };

  gluflow.parts.text = (place, { text }) => place.append(element("p", {}, text));

  gluflow.parts.facts = (place, { items }) => place.append(
    ...items.map(([name, value]) => element("div", {}, element("span", {}, name), element("b", {}, gluflow.format(value)))));

  gluflow.parts.row = (place, { parts, minWidth, columns }) => {
    place.style.gridTemplateColumns = columns ?? `repeat(auto-fit, minmax(min(100%, ${minWidth}px), 1fr))`;
    return gluflow.draw(place, parts);
  };

  gluflow.parts.picker = async (place, { topic, label, choices, deferred }) => {
    const byKey = new Map(choices);
    if (!byKey.size) return;
    gluflow.menu(place, topic, label, [...byKey.keys()]);
    const shown = place.appendChild(element("div"));
    if (!byKey.has(gluflow.selected(topic))) await gluflow.select(topic, choices[0][0]);
    let [waiting, isSeen] = [undefined, true];
    const show = (key) => {
      if (!byKey.has(key)) return undefined;
      waiting = isSeen ? undefined : key;
      return isSeen && gluflow.redraw(shown, byKey.get(key));
    };
    await gluflow.on(topic, place, show);
    if (!deferred) return;
    new IntersectionObserver((entries) => {
      isSeen = entries.at(-1).isIntersecting;
      show(waiting);
    }).observe(place);
  };

  // Sections are drawn one after the other, and those of an imaging path only once it is shown.
  let drawing = Promise.resolve();
  function drawShown() {
    drawing = drawing.then(async () => {
      for (let data; (data = document.querySelector("section:not([hidden]) > script"));) {
        const section = data.parentElement;
        data.remove();
        await gluflow.draw(section, JSON.parse(data.textContent));
        await new Promise((resume) => setTimeout(resume));
      }
    });
    return drawing;
  }

  function followPaths(menu) {
    menu.onchange = () => {
      gluflow.select("path", menu.value);
      menu.blur(); // the arrow keys belong to the workbench
    };
    gluflow.on("path", menu, async (path) => {
      menu.value = path;
      await drawing; // a plot that is hidden while it is drawn gets no width
      for (const each of document.querySelectorAll("[data-path]")) each.hidden = each.dataset.path !== menu.value;
      await drawShown();
    });
    return gluflow.select("path", menu.value);
  }

  // A finding's link leads to its section, and chooses there the trial or the sources that it is about.
  function followFindings() {
    const { findings } = JSON.parse(document.getElementById("verdict-data").textContent);
    for (const link of document.querySelectorAll("#verdict a[data-finding]")) {
      const { topic, keys } = findings[link.dataset.finding];
      const section = document.querySelector(link.hash);
      link.onclick = async () => {
        await (section.dataset.path ? gluflow.select("path", section.dataset.path) : drawing);
        section.scrollIntoView();
        gluflow.select(`${topic} cited`, keys);
        if (keys.length) gluflow.select(topic, keys[0]);
      };
    }
  }

  gluflow.start = async () => {
    followFindings();
    const menu = document.querySelector("nav select");
    await (menu ? followPaths(menu) : drawShown());
    document.body.dataset.ready = "true";
  };
}
