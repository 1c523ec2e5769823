
// The matrix. Only the cells in view exist, so a million cost no more to draw than a hundred.
(() => {
  const SIZES = { 'cell-width': 36, 'cell-height': 26, 'head-width': 240, 'head-height': 150 };
  /** The last column's slanted name leans out this far. */
  const OVERHANG = 120;
  const MARKS = report.live
    ? { unmanaged: 'unmanaged', notInForce: 'declared, not in force', unverified: 'unverified', unknown: 'unknown' }
    : { incomplete: 'named, but needs more' };
  const { verbs, subjects, workflows, grid, cells, reasons } = report.matrix;
  const [viewport, table] = [byId('viewport'), byId('matrix')];
  const filters = ['subject', 'workflow', 'verb', 'unmanaged'].map((name) => byId(`${name}-filter`));
  const label = ({ kind, name }) => (kind === 'User' ? name : `${kind} ${name}`);

  // Positions in `subjects` and `workflows` that pass the filters; how each cell looks; the chosen place in the former.
  let [rows, columns, looks, chosen] = [[], [], [], null];

  function look(findings) {
    if (!findings.length) return null;
    if (findings.every((it) => it.basis === 'unknown')) return { text: '?', className: 'unknown' };
    const has = (verb) => findings.some((it) => it.verb === verb && it.basis !== 'unknown');
    const letters = (has('run') ? 'R' : '') + (has('edit') ? 'E' : '');
    const basis = Object.keys(MARKS).find((mark) => findings.some((it) => it.basis === mark)) ?? '';
    const onlyViews = findings.every((it) => it.verb === 'view' || it.basis === 'unknown');
    const strength = has('edit') ? 'edit' : onlyViews ? 'view' : 'run';
    const doubt = findings.some((it) => it.basis === 'unknown') ? '?' : '';
    return { text: (letters || (onlyViews ? 'V' : '+')) + doubt, className: `${strength} ${basis}` };
  }

  function filter() {
    const [subject, workflow] = filters.slice(0, 2).map(search);
    const [verb, differs] = [filters[2].value, filters[3].checked];
    const counts = (it) => (!verb || it.verb === verb) && (!differs || ['unmanaged', 'notInForce', 'unknown'].includes(it.basis));
    looks = cells.map((findings) => look(findings.filter(counts)));
    rows = [...subjects.keys()].filter((i) => subject(label(subjects[i])));
    columns = [...workflows.keys()].filter((i) => workflow(['name', 'id', 'policy'].map((key) => workflows[i][key]).join(' ')));
    // A search along one side is a question about the other, so what is empty there is left out.
    if (verb || differs || filters[1].value) rows = rows.filter((row) => columns.some((it) => looks[grid[row][it]]));
    if (verb || differs || filters[0].value) columns = columns.filter((it) => rows.some((row) => looks[grid[row][it]]));

    byId('shown').textContent = `${counted(rows.length, 'subject')} × ${counted(columns.length, 'workflow')}`;
    byId('extent').style.width = `${SIZES['head-width'] + columns.length * SIZES['cell-width'] + OVERHANG}px`;
    byId('extent').style.height = `${SIZES['head-height'] + rows.length * SIZES['cell-height']}px`;
    viewport.scrollTo(0, 0);
    const firstWithAccess = rows.slice(0, 10).findIndex((row) => looks[grid[row][columns[0]]]);
    choose(rows.length && columns.length ? [Math.max(0, firstWithAccess), 0] : null);
  }

  /** The first position in view, and how many fit. Rounding up lets the last one be reached. */
  function inView(scrolled, room, size, total) {
    const count = Math.max(1, Math.floor(room / size));
    return [Math.max(0, Math.min(Math.ceil((scrolled - 0.5) / size), total - count)), count];
  }

  function visible() {
    const [width, height] = [viewport.clientWidth - SIZES['head-width'] - OVERHANG, viewport.clientHeight - SIZES['head-height']];
    return [
      inView(viewport.scrollTop, height, SIZES['cell-height'], rows.length),
      inView(viewport.scrollLeft, width, SIZES['cell-width'], columns.length),
    ];
  }

  function draw() {
    const range = ([first, count], all) => [...all.keys()].slice(first, first + count);
    const [down, across] = visible().map((part, side) => range(part, side ? columns : rows));
    const mark = (isChosen) => (isChosen ? 'chosen' : '');
    const head = across.map((x) => {
      const { name } = workflows[columns[x]];
      return element('th', { scope: 'col', className: mark(chosen?.[1] === x) }, element('div', { title: name }, name));
    });
    const body = down.map((y) => {
      const name = label(subjects[rows[y]]);
      const row = across.map((x) => {
        const { text, className } = looks[grid[rows[y]][columns[x]]] ?? { text: '', className: 'none' };
        const isChosen = chosen?.[0] === y && chosen[1] === x;
        return element('td', { className: `${className} ${mark(isChosen)}`, onclick: () => choose([y, x]) }, text);
      });
      return element('tr', {}, element('th', { scope: 'row', title: name, className: mark(chosen?.[0] === y) }, name), row);
    });
    table.replaceChildren(element('thead', {}, element('tr', {}, element('th'), head)), element('tbody', {}, body));
  }

  function choose(place) {
    chosen = place;
    draw();
    if (!place) return byId('cell').replaceChildren(element('p', { className: 'muted' }, 'Nothing matches.'));
    const [row, column] = [rows[place[0]], columns[place[1]]];
    const { kind, name, policy, runsAs } = workflows[column];
    const facts = [policy ?? 'No policy governs it', runsAs && `Runs as ${runsAs}`].filter(Boolean);
    const findings = cells[grid[row][column]].flatMap(({ verb, basis, because }) => [
      element('h4', {}, verb, MARKS[basis] ? element('span', { className: 'mark' }, MARKS[basis]) : ''),
      element('ul', {}, because.map((reason) => element('li', {}, reasons[reason]))),
    ]);
    byId('cell').replaceChildren(
      element('h3', {}, label(subjects[row])),
      element('p', {}, `${kind} “${name}”`),
      ...facts.map((fact) => element('p', { className: 'muted' }, fact)),
      ...(findings.length ? findings : [element('h4', {}, report.complete ? 'No access' : 'No access is known')]),
    );
  }

  viewport.onkeydown = (event) => {
    const step = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
    if (!step || !chosen) return;
    event.preventDefault();
    const place = [rows, columns].map((all, side) => Math.max(0, Math.min(all.length - 1, chosen[side] + step[side])));
    const [top, left] = visible().map(([first, count], side) => Math.min(place[side], Math.max(first, place[side] - count + 1)));
    viewport.scrollTo(left * SIZES['cell-width'], top * SIZES['cell-height']);
    choose(place);
  };

  const legend = [['view', 'V', 'view only'], ['run', 'R', 'run'], ['edit', 'E', 'edit'], ['run', '+', 'another verb']];
  legend.push(...Object.entries(MARKS).map(([basis, mark]) => [`run ${basis}`, basis === 'unknown' ? '?' : 'R', mark]));
  byId('legend').append(...legend.map(([className, text, meaning]) => element('span', {}, element('b', { className }, text), meaning)));
  for (const [name, size] of Object.entries(SIZES)) table.style.setProperty(`--${name}`, `${size}px`);
  filters[2].append(...verbs.map((verb) => element('option', { value: verb }, verb)));
  byId('unmanaged-label').hidden = !report.live;
  for (const input of filters) input.oninput = filter;
  viewport.onscroll = draw;
  new ResizeObserver(draw).observe(viewport);
  filter();
})();
