// Draws the chosen series and its table. Users' text is only ever set as text, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const [choice, chart, numbers] = ["choice", "chart", "numbers"].map((id) => document.getElementById(id));
const [LEFT, RIGHT, TOP, BOTTOM] = [64, 735, 10, 290];

function add(parent, tag, attributes = {}, text = "") {
  const child = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return child;
}

// The stretches of consecutive steps that have a value, since a gap breaks a line.
function stretches(values) {
  const found = [[]];
  values.forEach((value, step) => (value === null ? found.push([]) : found.at(-1).push(step)));
  return found.filter((steps) => steps.length);
}

function show(series) {
  const [observed, ...past] = data.past[series];
  const ahead = data.ahead[series];
  const values = [observed, past, ahead].flat(2).filter((value) => value !== null);
  const [least, most] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
  const range = most - least || Math.abs(most) || 1;
  const power = 10 ** Math.floor(Math.log10(range / 6));
  const tick = power * [1, 2, 5, 10].find((each) => range / (each * power) <= 6);
  const [low, high] = [Math.floor(least / tick), Math.ceil((least + range) / tick)];
  const decimals = Math.min(20, Math.max(0, 2 - Math.floor(Math.log10(Math.max(most, -least) || 1))));
  const written = (value) => value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
  const x = (step) => LEFT + ((RIGHT - LEFT) * step) / (data.dates.length - 1);
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * (value / tick - low)) / (high - low);

  chart.replaceChildren();
  for (let k = low; k <= high; k++) {
    add(chart, "path", { d: `M${LEFT} ${y(k * tick)}H${RIGHT}`, stroke: "#e1e5e9" });
    const label = (k * tick).toLocaleString("en", { maximumSignificantDigits: 6, notation: tick < 1e4 ? "standard" : "compact" });
    add(chart, "text", { x: LEFT - 8, y: y(k * tick) + 4, "text-anchor": "end" }, label);
  }
  for (const [step, anchor] of [[0, "start"], [observed.length >> 1, "middle"], [observed.length, "end"], [data.dates.length - 1, "end"]]) {
    if (step === observed.length && x(data.dates.length - 1) - x(step) < 120) continue;
    add(chart, "text", { x: x(step), y: BOTTOM + 20, "text-anchor": anchor }, data.dates[step]);
  }
  for (const [lines, first, color] of [[past, 0, "#0072b2"], [ahead, observed.length, "#d55e00"], [[observed], 0, "#1d2329"]]) {
    for (const steps of stretches(lines[0])) {
      const points = (line) => steps.map((step) => `${x(first + step)},${y(line[step])}`);
      // Each band runs from a level to its mirror image, so that many levels make a fan.
      for (let k = 0; 2 * k + 1 < lines.length; k++) {
        const outline = [...points(lines[k]), ...points(lines.at(-1 - k)).reverse()].join(" ");
        add(chart, "polygon", { points: outline, fill: color, stroke: color, "stroke-width": 3, opacity: 0.2 });
      }
      const middle = points(lines[lines.length >> 1]);
      const style = { fill: "none", stroke: color, "stroke-width": middle[1] ? 1.6 : 5, "stroke-linecap": "round" };
      add(chart, "polyline", { points: [middle[0], ...middle].join(" "), ...style });
    }
  }

  document.getElementById("assumed")?.replaceChildren(data.assumed[series]);
  numbers.replaceChildren();
  const rows = data.dates.slice(observed.length).map((date, step) => [date, ahead.map((line) => line[step])]);
  for (const [name, cells] of [["Total of these steps", data.totals[series]], ...rows]) {
    const row = add(numbers, "tr");
    add(row, "th", { scope: "row" }, name);
    for (const value of cells) add(row, "td", {}, written(value));
  }
}

choice.addEventListener("change", () => show(choice.selectedIndex));
document.querySelectorAll("#all tbody tr").forEach((row, series) => {
  row.querySelector("a").addEventListener("click", () => show((choice.selectedIndex = series)));
});
document.getElementById("losing")?.addEventListener("change", (event) => {
  document.querySelectorAll("#all tbody tr:not(.loses)").forEach((row) => (row.hidden = event.target.checked));
});
document.getElementById("explorer").hidden = false;
show(choice.selectedIndex);
