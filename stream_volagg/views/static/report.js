// The report carries its data with it.

const report = JSON.parse(find("#data").textContent);
showHeading(report.heading);
showResults(report.results, "No forecast was ready: an asset needs 20 observations to warm up.")
  .then(() => document.body.classList.add("drawn"));
