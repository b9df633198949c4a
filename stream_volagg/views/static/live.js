// The dashboard asks its server once a second, so it carries on by itself after any outage.

const PAUSE = 1000;
const PATIENCE = 8000;
const live = { revision: "", heard: Date.now(), wake: () => {} };

function showBanner({ tone, word, detail, stale }) {
  const banner = find("#banner");
  banner.hidden = false;
  banner.className = tone;
  setText("#banner strong", word);
  setText("#banner span", detail);
  document.body.classList.toggle("stale", stale);
}

function showLost() {
  const since = new Date(live.heard).toISOString().slice(0, 19).replace("T", " ");
  const detail = `No answer from the dashboard since ${since} UTC. Nothing below is current. Trying again.`;
  showBanner({ tone: "bad", word: "Stale: disconnected", detail, stale: true });
  document.body.classList.add("lost");
  document.title = `Disconnected · ${find("#title").textContent}`;
}

async function ask() {
  const query = new URLSearchParams({ have: live.revision });
  if (view.data && chosenAsset()) query.set("asset", view.data.assets[chosenAsset() - 1]);
  const response = await fetch(`data?${query}`, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function refresh() {
  const { heading, health, revision, results } = await ask();
  showHeading(heading);
  find("#health").hidden = !health.tiles.length;
  fillTiles("#health .tiles", health.tiles);
  fillList("#health .notes", health.notes);
  if (revision !== live.revision) await showResults(results, "There is no forecast to show yet.");
  Object.assign(live, { revision, heard: Date.now() });
  // Last, so that the page is never called live while it still shows older data.
  showBanner(health.banner);
  document.title = `${health.banner.word} · ${document.title}`;
  document.body.classList.remove("lost");
  document.body.classList.add("drawn");
}

async function follow() {
  for (;;) {
    await refresh().catch(showLost);
    await new Promise((resolve) => {
      live.wake = resolve;
      setTimeout(resolve, PAUSE);
    });
  }
}

find("#volatility select").addEventListener("change", () => live.wake());
// A browser slows the timers of a hidden tab, and stops them while the machine sleeps.
document.addEventListener("visibilitychange", () => {
  if (Date.now() - live.heard > PATIENCE) showLost();
  live.wake();
});
follow();
