
// The search box of a report, which shows everything that the page knows about one sample.
//
// html.py puts this file between plot.js, which explains the terms *cloud*, *points* and *row*, and page.js, which
// decodes DATA. The *facts* and *links* of the samples are those of report/clouds.py. IDs and labels are the user's text,
// and must only be set as textContent.

// A search that matches more samples than this only gives their number, and marks none. Chosen by judgement.
const MAX_SEARCH_RESULTS = 20;
// The most relatives that are listed for one sample. Chosen by judgement: a sire can have thousands.
const MAX_LISTED_RELATIVES = 200;

// Returns the rows of the points that match `text`. A name can have several words: a family ID and a sample ID, or the
// two samples of a pair. If `text` is a whole word of some names, only those match, so that "S1" does not find "S10".
// Otherwise any name that contains it matches, whatever the case.
function searchPoints(points, text) {
  function rowsWhere(matches) {
    const rows = [];
    points.names.forEach((name, row) => matches(name) && rows.push(row));
    return rows;
  }
  const wholeWordRows = rowsWhere((name) => ` ${name} `.includes(` ${text} `));
  const lowerCaseText = text.toLowerCase();
  return wholeWordRows.length ? wholeWordRows : rowsWhere((name) => name.toLowerCase().includes(lowerCaseText));
}

// Returns the text of a fact for one row, or "" if it is unknown. See _encode_fact in page_data.py.
function factText({ codes, texts, offset, decimals, colouring }, row) {
  // The legend lists only the largest families.
  if (colouring) return colouring.labelByCode.get(colouring.codes[row]) ?? `${colouring.title} ${colouring.codes[row]}`;
  if (texts) return texts[codes[row]];
  return codes[row] ? ((offset + codes[row]) / 10 ** decimals).toFixed(decimals) : "";
}

// Appends a heading and an empty table, and returns the table.
function addTable(parent, heading, className) {
  const block = addElement(parent, "div");
  addElement(block, "h3", heading);
  return addElement(block, "table", undefined, className);
}

// Appends a row with a title and a value.
function addRow(table, title, text, className) {
  const cells = addElement(table, "tr");
  addElement(cells, "th", title);
  addElement(cells, "td", text, className);
}

// Appends a sample's scores, from each plot that has some. They are only as precise as the page stores them.
function addScores(parent, samples, row) {
  for (const { cloud } of Object.values(DATA.figures)) {
    const index = cloud?.scores_title && cloud.points === samples ? cloud.rows.indexOf(row) : -1;
    if (index < 0) continue;
    const isApproximate = cloud.bin_edges[0].length > 2;
    const table = addTable(parent, cloud.scores_title + (isApproximate ? ", approximately" : ""), "scores");
    cloud.axis_names.forEach((name, column) => {
      if (name.startsWith("PC")) addRow(table, name, cloud.valuesOfColumn(column)[index].toFixed(4), "number");
    });
  }
}

// Appends a button that shows another sample, or plain text if the page has no room for its ID.
function addSampleButton(parent, samples, row, show) {
  if (samples.names[row]) addButton(parent, samples.names[row], () => show(row));
  else parent.append(NAME_NOT_IN_PAGE);
}

// Appends a table of the samples that are related to one, by the genotypes or according to the pedigree.
function addRelatives(parent, samples, row, show) {
  const { members, facts: [relationship, kinship], is_thinned } = samples.links;
  const links = [];
  members[0].forEach((first, link) => (first === row || members[1][link] === row) && links.push(link));
  links.sort((a, b) => kinship.codes[b] - kinship.codes[a]);
  if (!links.length && !is_thinned) return;
  const table = addTable(parent, "Relatives, with their kinship", "relatives");
  for (const link of links.slice(0, MAX_LISTED_RELATIVES)) {
    const cells = addElement(table, "tr");
    addSampleButton(addElement(cells, "td"), samples, members[members[0][link] === row ? 1 : 0][link], show);
    addElement(cells, "td", factText(kinship, link), "number");
    addElement(cells, "td", factText(relationship, link));
  }
  if (is_thinned || links.length > MAX_LISTED_RELATIVES) {
    addElement(table.parentElement, "p", "The page holds only the closest pairs. The file .relatives.tsv has all.", "quiet");
  }
}

// Appends everything that is known about one sample. `show` goes to the sample of another row.
function addSampleDetails(parent, samples, row, show) {
  const details = addElement(parent, "div", undefined, "sample");
  const table = addTable(details, samples.names[row], "facts");
  for (const fact of samples.facts) if (factText(fact, row)) addRow(table, fact.title, factText(fact, row));
  if (samples.omitted.length) addRow(table, "Only in the run's tables", samples.omitted.join(", "));
  if (samples.links) addRelatives(details, samples, row, show);
  addScores(details, samples, row);
}

// Appends the answer to a search that found these rows. A few samples with the same name are all described.
function addAnswer(parent, samples, rows, show) {
  if (rows.length > MAX_SEARCH_RESULTS) {
    parent.append(`${rows.length.toLocaleString("en")} match.`);
  } else if (rows.length && rows.every((row) => samples.names[row] === samples.names[rows[0]])) {
    for (const row of rows) addSampleDetails(parent, samples, row, show);
  } else if (rows.length) {
    addElement(parent, "div", `${rows.length} match:`);
    for (const row of rows) addSampleButton(parent, samples, row, show);
  } else if (samples.lacks_some_names) {
    parent.append("Not found. These IDs are so long that the page holds only those that stand out.");
  } else {
    parent.append("No sample here has this ID.");
  }
}

// Adds the search box. The samples that it finds, and the pairs that they are in, are marked in all plots.
function addSearch(parent, selection, redrawAll) {
  const [samples] = DATA.point_sets;
  const input = addElement(addElement(parent, "label", "Find a sample "), "input");
  Object.assign(input, { type: "search", placeholder: "its ID, or a part of it" });
  const answer = addElement(parent, "div", "", "search-answer");
  answer.setAttribute("aria-live", "polite");

  function show(row) {
    input.value = samples.names[row];
    present([row]);
  }

  function present(rows) {
    answer.replaceChildren();
    if (input.value.trim()) addAnswer(answer, samples, rows, show);
    selection.searchResults = new Map();
    if (rows.length && rows.length <= MAX_SEARCH_RESULTS) {
      const text = rows.length === 1 ? samples.names[rows[0]] : input.value.trim();
      for (const pointSet of DATA.point_sets) {
        // Another set may lack the sample, and must then not match a longer ID that contains this one.
        const isMatch = (row) => rows.length > 1 || ` ${pointSet.names[row]} `.includes(` ${text} `);
        const matches = pointSet === samples ? rows : searchPoints(pointSet, text).filter(isMatch);
        selection.searchResults.set(pointSet, matches.slice(0, MAX_SEARCH_RESULTS));
      }
    }
    // When colouring by family, the family of a single match is highlighted. Code 0 means that it has none.
    const families = samples.colourings.find((each) => each.title === "family");
    if (families) selection.highlightedCodes.family = (rows.length === 1 && families.codes[rows[0]]) || undefined;
    redrawAll();
  }

  input.addEventListener("input", () => present(input.value.trim() ? searchPoints(samples, input.value.trim()) : []));
  for (const symbol of document.querySelectorAll("[data-sample]")) {
    symbol.addEventListener("click", () => {
      input.value = symbol.dataset.sample;
      input.dispatchEvent(new Event("input"));
      input.scrollIntoView();
    });
  }
}
