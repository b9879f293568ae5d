// The market simulator. display/simulator.py writes its data, and quantities/markets/tabulation.py explains it.
// A product holds, for each factor, a level's number or a numeric value. Users' words are only ever set as text.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const NONE = data.terms.findIndex((knots) => knots.length === 0);
const HAS_MARGIN = data.base !== null;
const CURVE_POINTS = 13;
const LARGEST_UTILITY = 600; // so that its exponential is finite
const sum = (numbers) => numbers.reduce((total, x) => total + x, 0);

// Products.

const labelOf = (values) => (data.label === null ? 0 : values[data.label]);
const applies = (values, f) => data.factors[f].applies[labelOf(values)];

/** The number of a factor's level, the nearest if it is numeric, or -1 if it does not apply. */
function levelOf(values, f) {
  const factor = data.factors[f];
  if (!applies(values, f)) return -1;
  if (!factor.knots) return values[f];
  const nudge = 1e-9 * (factor.knots.at(-1) - factor.knots[0]); // a value midway has the lower level
  const distances = factor.values.map((x) => Math.abs(values[f] - nudge - x));
  return distances.indexOf(Math.min(...distances));
}

/** A product's weight on each knot of a factor, by the knot's number. */
function knotWeights(values, f) {
  const { knots } = data.factors[f];
  if (!applies(values, f)) return {};
  if (!knots) return { [values[f]]: 1 };
  const below = Math.max(
    knots.slice(0, -1).findLastIndex((x) => x <= values[f]),
    0,
  );
  const part = (values[f] - knots[below]) / (knots[below + 1] - knots[below]);
  return { [below]: 1 - part, [below + 1]: part };
}

/** NaN if the product lies between levels that have amounts, or does not show a factor that has. */
function marginOf(values) {
  const amounts = data.factors.map((factor, f) => {
    if (!applies(values, f)) return 0;
    if (!factor.amounts) return factor.perUnit * values[f];
    const level = levelOf(values, f);
    return factor.knots && factor.values[level] !== values[f] ? NaN : (factor.amounts[level] ?? NaN);
  });
  return data.base + sum(amounts);
}

/** Why a product cannot be simulated, and in what ways it goes beyond the study. */
function examine(values) {
  const errors = [];
  const flags = [];
  data.factors.forEach(({ name, knots, form, shown }, f) => {
    if (!knots || !applies(values, f)) return;
    const [low, high] = shown[labelOf(values)];
    if (!Number.isFinite(values[f])) errors.push(`Give ${name} a number.`);
    else if (form !== "line" && (values[f] < knots[0] || values[f] > knots.at(-1)))
      errors.push(`This page can take ${name} only from ${brief(knots[0])} to ${brief(knots.at(-1))}.`);
    else if (values[f] < low || values[f] > high)
      flags.push(
        `This ${name} is outside the range of ${brief(low)} to ${brief(high)} that respondents saw.`,
      );
  });
  for (const block of errors.length ? [] : data.blocks) {
    const shown = block.shown[labelOf(values)][block.factors.map((f) => levelOf(values, f)).join()];
    const names = block.factors.map((f) => data.factors[f].name).join(" and ");
    if (shown === undefined)
      errors.push(`The design forbids this ${names}, so the study says nothing of it.`);
    else if (!shown) flags.push(`The design never shows this ${names}.`);
  }
  if (flags.length) flags.push("What the model predicts there is an extrapolation.");
  return { errors, flags };
}

// Shares. An array has a number for each agent in each draw of a table.

function decoded(column) {
  if (!column.numbers) {
    const text = atob(column.bytes);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    column.numbers = new Int16Array(bytes.buffer);
  }
  return column.numbers;
}

/** The exponentials of utilities, given each term's weight. */
function oddsOf(table, weights) {
  const own = new Float64Array(table.draws * table.agents);
  const shared = new Float64Array(table.draws);
  table.terms.forEach((column, term) => {
    if (!column || !weights[term]) return;
    const numbers = decoded(column);
    const total = numbers.length === own.length ? own : shared;
    const scale = weights[term] * column.unit;
    for (let i = 0; i < total.length; i++) total[i] += scale * numbers[i];
  });
  for (let draw = 0, i = 0; draw < table.draws; draw++)
    for (const end = i + table.agents; i < end; i++)
      own[i] = Math.exp(Math.max(Math.min(own[i] + shared[draw], LARGEST_UTILITY), -LARGEST_UTILITY));
  return own;
}

/** Those of a product, or of "none" if there are no values. A table remembers the latest. */
function odds(table, values) {
  const remembered = (table.remembered ??= new Map());
  const key = String(values);
  let found = remembered.get(key);
  if (!found) {
    const on = values && data.factors.map((_, f) => knotWeights(values, f));
    const weight = (knots) => knots.reduce((product, [f, knot]) => product * (on[f][knot] ?? 0), 1);
    found = oddsOf(
      table,
      data.terms.map((knots, term) => (term === NONE ? +!values : values && weight(knots))),
    );
  }
  remembered.delete(key);
  remembered.set(key, found);
  if (remembered.size > 2 * (products.length + CURVE_POINTS))
    remembered.delete(remembered.keys().next().value);
  return found;
}

function totalOdds(table, market) {
  const total = new Float64Array(table.draws * table.agents);
  for (const values of NONE < 0 ? market : [...market, null]) {
    const each = odds(table, values);
    for (let i = 0; i < total.length; i++) total[i] += each[i];
  }
  return total;
}

/** A product's share in each draw. The `total` odds lack its own if it is `joining` the market. */
function sharesByDraw(table, values, total, joining) {
  const own = odds(table, values);
  const weights = decoded(table.weights);
  return Array.from({ length: table.draws }, (_, draw) => {
    const first = draw * table.agents;
    const offset = weights.length === table.agents ? first : 0; // the same weights in every draw
    let share = 0;
    for (let i = first; i < first + table.agents; i++)
      share += (weights[i - offset] * own[i]) / (joining ? total[i] + own[i] : total[i]);
    return share * table.weights.unit;
  });
}

/** A figure is its estimate and then its draws. These are the shares of `wanted` products in a market. */
function shares(market, wanted, joining = false) {
  const group = data.groups[byId("group").value];
  const totals = [totalOdds(group.estimate, market), totalOdds(group.draws, market)];
  return wanted.map((values) => {
    const estimate = sum(sharesByDraw(group.estimate, values, totals[0], joining));
    const draws = sharesByDraw(group.draws, values, totals[1], joining);
    const scale = group.coarser && sum(draws) ? (estimate * draws.length) / sum(draws) : 1;
    return [estimate, ...draws.map((share) => Math.min(scale * share, 1))];
  });
}

/** The share and the profit of each product of a scenario, and of "none", by id. */
function outcomes(scenario) {
  const rows = NONE < 0 ? scenario : [...scenario, { id: "none", values: null }];
  const found = shares(
    scenario.map((product) => product.values),
    rows.map((row) => row.values),
  );
  const outcome = ({ values }, share) => ({ share, profit: times(share, values ? marginOf(values) : NaN) });
  return new Map(rows.map((row, i) => [row.id, outcome(row, found[i])]));
}

const times = (figure, factor) => figure.map((x) => x * factor);
const plus = (figure, other) => figure.map((x, i) => x + other[i]);

function summary([estimate, ...draws]) {
  const sorted = Float64Array.from(draws).sort();
  const quantile = (p) => {
    const place = p * (sorted.length - 1);
    return sorted[Math.floor(place)] + (place % 1) * (sorted[Math.ceil(place)] - sorted[Math.floor(place)]);
  };
  return { estimate, low: quantile((1 - data.prob) / 2), high: quantile((1 + data.prob) / 2) };
}

// The page.

const brief = (x) => String(+x.toPrecision(6));
const fixed = (x, places) => (+x.toFixed(places)).toFixed(places).replace("-", "−");
const percent = (share) => `${fixed(100 * share, 1)}%`;
const signed = (text) => (/^−|^[0.]*$/.test(text) ? text : `+${text}`);
const largest = (numbers) => Math.max(0, ...numbers.map((x) => Math.abs(x) || 0));
const placesFor = (numbers) => Math.min(Math.max(2 - Math.floor(Math.log10(largest(numbers) || 1)), 0), 8);

/** The least of 1, 2 or 5 times a power of 10 that reaches a size. */
function roundStep(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return +brief([1, 2, 5, 10].find((x) => x * power >= size) * power);
}

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function drawn(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** Fill a list with [value, text] options, and keep its choice if that is still there. */
function offer(select, options, chosen = select.value) {
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  select.selectedIndex = Math.max(
    options.findIndex(([value]) => String(value) === String(chosen)),
    0,
  );
  return select;
}

function factorControl(product, factor, f) {
  const value = product.values[f];
  const edit = ({ target }) => {
    product.values[f] = target.value === "" ? NaN : +target.value;
    update();
  };
  let control;
  if (factor.knots && factor.form !== "steps") {
    const step = roundStep((factor.knots.at(-1) - factor.knots[0]) / 50); // of the arrow keys
    control = element("input", { type: "number", step, defaultValue: value, oninput: edit });
  } else {
    const options = factor.knots?.map((x) => [x, brief(x)]) ?? [...factor.levels.entries()];
    control = offer(element("select", { onchange: edit }), options, value);
  }
  return element("label", {}, factor.name, control);
}

function card(product) {
  const name = element("input", { value: product.name });
  const ours = element("input", { type: "checkbox", checked: Boolean(product.ours) });
  const remove = element("button", { disabled: products.length === 1 }, "Remove");
  name.oninput = ours.oninput = () => {
    Object.assign(product, { name: name.value, ours: ours.checked });
    for (const based of baseCase) if (based.id === product.id) based.ours = ours.checked;
    update();
  };
  remove.onclick = () => {
    show(products.filter((other) => other !== product));
    byId("add").focus();
  };
  const controls = data.factors.map((factor, f) => factorControl(product, factor, f));
  const share = element("output");
  const flags = element("p", { className: "flags" });
  const counted = element("label", {}, ours, " Count in our total");
  const last = element("div", { className: "controls" }, counted, remove);
  const node = element("div", { className: "product", role: "group" }, element("label", {}, "Name", name));
  node.append(...controls, share, flags, last);
  cards.set(product.id, { node, name, controls, share, flags });
  return node;
}

function cell(figure, format) {
  const { estimate, low, high } = summary(figure);
  if (Number.isNaN(estimate)) return element("td", {}, "–");
  return element(
    "td",
    {},
    format(estimate),
    element("small", {}, low === high ? "" : `${format(low)} to ${format(high)}`),
  );
}

function showResults() {
  const now = outcomes(products);
  const before = outcomes(baseCase);
  const removed = baseCase.filter(({ id }) => !now.has(id));
  const ours = [...products, ...removed].filter((product) => product.ours).map(({ id }) => id);
  const rows = products.map(({ name, id }) => [name, [id]]);
  rows.push(...removed.map(({ name, id }) => [`${name} (removed)`, [id]]));
  if (NONE >= 0) rows.push(["None of these", ["none"]]);
  if (ours.length) rows.push(["Our total", ours]);

  const zero = times(now.get(products[0].id).share, 0);
  const places = placesFor([...now.values()].map(({ profit }) => profit[0]));
  const money = (x) => fixed(x, places);
  const kinds = [
    ["share", percent, (x) => fixed(100 * x, 1)],
    ...(HAS_MARGIN ? [["profit", money, money]] : []),
  ];
  const row = ([name, ids]) => {
    const cells = kinds.flatMap(([kind, formatLevel, formatChange]) => {
      const total = (found) => ids.map((id) => found.get(id)?.[kind] ?? zero).reduce(plus);
      const change = plus(total(now), times(total(before), -1));
      return [cell(total(now), formatLevel), cell(change, (x) => signed(formatChange(x)))];
    });
    return element("tr", {}, element("th", { scope: "row" }, name), ...cells);
  };
  byId("results").tBodies[0].replaceChildren(...rows.map(row));
  for (const { id } of products) cards.get(id).share.textContent = `Share ${percent(now.get(id).share[0])}`;
}

function chart(caption, xs, figures, now, format) {
  const [LEFT, RIGHT, TOP, BOTTOM] = [50, 300, 10, 150];
  const points = figures.map(summary);
  const ends = [0, ...points.flatMap(({ low, high }) => [low, high])];
  const step = roundStep((Math.max(...ends) - Math.min(...ends) || 1) / 5);
  const first = Math.floor(Math.min(...ends) / step);
  const last = Math.max(Math.ceil(Math.max(...ends) / step), first + 1);
  const across = (x) => LEFT + ((RIGHT - LEFT) * (x - xs[0])) / (xs.at(-1) - xs[0]);
  const up = (y) => BOTTOM - ((BOTTOM - TOP) * (y / step - first)) / (last - first);
  const path = (key) => points.map((point, i) => `${across(xs[i])},${up(point[key])}`);
  const words = points.map((point, i) => `${format(point.estimate)} at ${brief(xs[i])}`).join(", ");
  const svg = drawn("svg", { viewBox: "0 0 325 172", role: "img", "aria-label": words });
  for (let tick = first; tick <= last; tick++) {
    const y = up(tick * step);
    svg.append(drawn("line", { class: "rule", x1: LEFT, x2: RIGHT, y1: y, y2: y }));
    svg.append(drawn("text", { x: LEFT - 5, y: y + 4, "text-anchor": "end" }, format(tick * step)));
  }
  for (const x of [xs[0], (xs[0] + xs.at(-1)) / 2, xs.at(-1)])
    svg.append(drawn("text", { x: across(x), y: BOTTOM + 17, "text-anchor": "middle" }, brief(x)));
  svg.append(
    drawn("polygon", { class: "band", points: [...path("low"), ...path("high").reverse()].join(" ") }),
  );
  svg.append(drawn("polyline", { class: "estimate", points: path("estimate").join(" ") }));
  if (xs[0] <= now && now <= xs.at(-1))
    svg.append(drawn("line", { class: "now", x1: across(now), x2: across(now), y1: TOP, y2: BOTTOM }));
  return element("figure", {}, element("figcaption", {}, caption), svg);
}

/** The values of a numeric factor that a product's curve goes through. */
function curveValues(values, f) {
  const { form, knots, amounts, shown, values: levels } = data.factors[f];
  const [low, high] = shown[labelOf(values)];
  if (!applies(values, f) || low === high) return [];
  if (amounts) return [...new Set(levels)].sort((a, b) => a - b);
  if (form === "steps") return knots;
  return Array.from({ length: CURVE_POINTS }, (_, i) =>
    Math.min(low + ((high - low) * i) / (CURVE_POINTS - 1), high),
  );
}

function showCurve() {
  const product = products.find(({ id }) => String(id) === byId("curve-product").value);
  const f = +byId("curve-factor").value;
  const factor = data.factors[f];
  const at = (x) => product.values.map((value, g) => (g === f ? x : value));
  const xs = curveValues(product.values, f).filter((x) => !examine(at(x)).errors.length);
  if (xs.length < 2)
    return byId("curves").replaceChildren(`This product has no range of ${factor.name} to try.`);
  const others = products.filter((other) => other !== product).map(({ values }) => values);
  const found = shares(others, xs.map(at), true);
  const charts = [chart(`Share, by ${factor.name}`, xs, found, product.values[f], percent)];
  const profits = found.map((share, i) => times(share, marginOf(at(xs[i]))));
  if (HAS_MARGIN && profits.every(([estimate]) => Number.isFinite(estimate))) {
    const estimates = profits.map(([estimate]) => estimate);
    const best = xs[estimates.indexOf(Math.max(...estimates))];
    const where = best === xs[0] || best === xs.at(-1) ? "at the edge of the range," : "near";
    const format = (x) => fixed(x, placesFor(estimates));
    charts.push(
      chart(
        `Its own profit, highest ${where} ${+best.toPrecision(3)}`,
        xs,
        profits,
        product.values[f],
        format,
      ),
    );
  }
  byId("curves").replaceChildren(...charts);
}

function update() {
  const problems = products.flatMap((product) => {
    const { node, controls, flags } = cards.get(product.id);
    const found = examine(product.values);
    node.ariaLabel = product.name;
    controls.forEach((control, f) => (control.hidden = !applies(product.values, f)));
    flags.textContent = [...found.errors, ...found.flags].join(" ");
    return found.errors.map((error) => `${product.name}: ${error}`);
  });
  const hasProblem = problems.length > 0;
  byId("problem").textContent = problems.join(" ");
  byId("results").hidden = byId("keep").disabled = hasProblem;
  byId("curve").hidden = hasProblem || !numeric.length;
  offer(
    byId("curve-product"),
    products.map(({ id, name }) => [id, name]),
  );
  if (hasProblem) return cards.forEach(({ share }) => (share.textContent = ""));
  showResults();
  if (numeric.length) showCurve();
}

function show(scenario) {
  products = scenario;
  cards.clear();
  byId("products").replaceChildren(...products.map(card));
  update();
}

const cards = new Map();
const numeric = [...data.factors.entries()].filter(([, factor]) => factor.knots);
const price =
  numeric.find(([, factor]) => factor.perUnit > 0) ??
  numeric.find(([, { name }]) => /price|cost/i.test(name));
const headings = ["Product", "Share", "Change", ...(HAS_MARGIN ? ["Profit", "Change"] : [])];
let baseCase = data.products.map((product, id) => ({ ...product, id }));
let nextId = baseCase.length;
let products = [];

byId("results").tHead.append(
  element("tr", {}, ...headings.map((text) => element("th", { scope: "col" }, text))),
);
offer(
  byId("group"),
  data.groups.map(({ name }, number) => [number, name]),
);
offer(
  byId("curve-factor"),
  numeric.map(([f, { name }]) => [f, name]),
  price?.[0],
);
byId("group").onchange = update;
byId("group").parentNode.hidden = data.groups[0].name === "Everybody" && data.groups.length === 1;
byId("curve-product").onchange = byId("curve-factor").onchange = showCurve;
byId("reset").onclick = () => show(structuredClone(baseCase));
byId("keep").onclick = () => {
  baseCase = structuredClone(products);
  update();
};
byId("add").onclick = () => {
  const id = nextId++;
  show([...products, { id, name: `Product ${nextId}`, values: [...products[0].values] }]);
  cards.get(id).name.select();
  cards.get(id).name.focus();
};
show(structuredClone(baseCase));
