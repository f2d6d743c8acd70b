// The server draws everything. This only fetches the page again, and zooms the map.
"use strict";

const map = document.getElementById("map");
const drawn = new Map();
let view = null; // the part of the map that is shown, if not all
let timer;
let latest = 0;

function aim() {
  const svg = map.querySelector("svg");
  if (!svg) return;
  svg.dataset.whole ??= svg.getAttribute("viewBox");
  const whole = Number(svg.dataset.whole.split(" ")[2]);
  if (view && view[2] >= whole) view = null;
  svg.setAttribute("viewBox", view ? view.join(" ") : svg.dataset.whole);
  svg.classList.toggle("zoomed", Boolean(view) && whole / view[2] > 1.6);
}

async function refresh() {
  const turn = ++latest;
  let page = null;
  clearTimeout(timer);
  try {
    const reply = await fetch(location.href, { signal: AbortSignal.timeout(20000) });
    if (reply.ok) page = new DOMParser().parseFromString(await reply.text(), "text/html");
  } catch {
    // shown as stale below
  }
  if (turn !== latest) return;
  document.getElementById("stale").hidden = Boolean(page);
  for (const part of page?.querySelectorAll("[data-live]") ?? []) {
    if (drawn.get(part.id) === part.innerHTML) continue;
    drawn.set(part.id, part.innerHTML);
    const old = document.getElementById(part.id);
    const scrolled = old.querySelector(".history")?.scrollTop ?? 0;
    old.replaceChildren(...part.childNodes);
    old.querySelector(".history")?.scrollTo(0, scrolled);
  }
  aim();
  if (!document.hidden) timer = setTimeout(refresh, 1000);
}

function go(address) {
  history.replaceState(null, "", address);
  refresh();
}

document.addEventListener("visibilitychange", refresh);
document.addEventListener("click", (event) => {
  const link = event.target.closest("aside a");
  if (!link || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  go(link.href);
  document.querySelector("aside").scrollTo(0, 0);
});
document.addEventListener("submit", (event) => event.preventDefault());
document.addEventListener("input", (event) => {
  const address = new URL(location.href);
  address.searchParams.set("find", event.target.value);
  go(address);
});
map.addEventListener("wheel", (event) => {
  const svg = map.querySelector("svg");
  if (!svg) return;
  event.preventDefault();
  const { x, y, width, height } = svg.viewBox.baseVal;
  const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  const scale = event.deltaY < 0 ? 0.8 : 1.25;
  view = [at.x - (at.x - x) * scale, at.y - (at.y - y) * scale, width * scale, height * scale];
  aim();
});
map.addEventListener("pointermove", (event) => {
  if (!view || !event.buttons) return;
  const scale = map.querySelector("svg").getScreenCTM().a;
  view[0] -= event.movementX / scale;
  view[1] -= event.movementY / scale;
  aim();
});
timer = setTimeout(refresh, 1000);
