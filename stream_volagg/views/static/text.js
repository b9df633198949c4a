"use strict";
// Names come from users. They reach the page only through textContent, and plotly through label().

const find = (selector) => document.querySelector(selector);

/** Text with its control characters spelled out, so that none can hide or reorder others. */
function visible(text) {
  const spell = (character) => `\\u${character.codePointAt(0).toString(16).padStart(4, "0")}`;
  return String(text).replace(/[\p{Cc}\p{Bidi_Control}]/gu, spell);
}

/** Text for plotly, which reads tags and entities, shortened in the middle to `most` characters. */
function label(text, most = 60) {
  const letters = [...visible(text)];
  if (letters.length > most) letters.splice(Math.ceil(most / 2), letters.length - most + 1, "…");
  return letters.join("").replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);
}

function element(tag, content = [], className = "") {
  const node = document.createElement(tag);
  if (className) node.className = className;
  if (Array.isArray(content)) node.append(...content);
  else node.textContent = visible(content);
  return node;
}

function setText(selector, text) {
  find(selector).textContent = visible(text);
}

function fillTiles(selector, tiles) {
  const tile = ({ label, value, note, tone }) =>
    element("div", [element("span", label), element("b", value), element("small", note)], `tile ${tone}`);
  find(selector).replaceChildren(...tiles.map(tile));
}

function fillList(selector, lines) {
  find(selector).replaceChildren(...lines.map((line) => element("li", line)));
}

/** Cells are text or elements. */
function fillTable(selector, { head, rows }) {
  const line = (tag, cells) =>
    element("tr", cells.map((cell) => element(tag, cell instanceof Node ? [cell] : cell)));
  const body = element("tbody", rows.map((cells) => line("td", cells)));
  find(selector).replaceChildren(element("table", [element("thead", [line("th", head)]), body]));
}

/** Leaves the options alone while they are the same, or an open list would close at each update. */
function fillSelect(selector, names) {
  const select = find(selector);
  const before = [...select.options].map((option) => option.textContent);
  const after = names.map(visible);
  if (JSON.stringify(before) !== JSON.stringify(after)) {
    const chosen = before[select.selectedIndex];
    select.replaceChildren(...names.map((name) => element("option", name)));
    select.selectedIndex = Math.max(after.indexOf(chosen), 0);
  }
  select.hidden = names.length < 2;
  return select.selectedIndex;
}

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}

/** The numbers that `charts.pack` encoded, with null for those that are missing. */
function unpack({ scale, float32 }, factor = 1) {
  const values = new Float32Array(bytesOf(float32).buffer);
  return Array.from(values, (value) => (Number.isNaN(value) ? null : value * scale * factor));
}
