
// The role graph, in columns from those who hold to what they hold.
(() => {
  const [WIDTH, HEIGHT, COLUMN, ROW, MOST_DRAWN, LONGEST_LABEL] = [190, 42, 250, 54, 400, 24];
  const { nodes, edges } = report.roles;
  const [holders, held] = [nodes.map(() => []), nodes.map(() => [])];
  for (const [from, to] of edges) {
    held[from].push(to);
    holders[to].push(from);
  }

  function shape(tag, attributes, ...children) {
    const node = document.createElementNS('http://www.w3.org/2000/svg', tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    for (const child of children.flat()) node.append(child);
    return node;
  }

  function reach(starts, next) {
    const seen = new Set(starts);
    for (const node of seen) next[node].forEach((other) => seen.add(other));
    return seen;
  }

  /** Each node goes right of all its holders, and as near to their height as there is room. */
  function layOut(shown) {
    const [places, ends] = [new Map(), []];
    const among = (list) => list.filter((node) => shown.has(node));
    const waiting = new Map([...shown].map((node) => [node, among(holders[node]).length]));
    const place = (node) => {
      const before = holders[node].map((holder) => places.get(holder)).filter(Boolean);
      const column = before.reduce((most, it) => Math.max(most, it.column + 1), 0);
      const wanted = before.reduce((sum, it) => sum + it.row / before.length, 0);
      const row = Math.max(wanted, ends[column] ?? 0);
      places.set(node, { column, row });
      ends[column] = row + 1;
      for (const next of among(held[node])) {
        waiting.set(next, waiting.get(next) - 1);
        if (!waiting.get(next) && !places.has(next)) place(next);
      }
    };
    // Holders of the same role go side by side, and roles that stand alone go last.
    const order = (node) => held[node][0] ?? nodes.length;
    const roots = [...shown].filter((node) => !waiting.get(node)).sort((a, b) => order(a) - order(b));
    // A loop through a built-in role has no root.
    for (const node of [...roots, ...shown]) if (!places.has(node)) place(node);
    return places;
  }

  function describe(index) {
    const { kind, name, members, permissions, temporary } = nodes[index];
    const others = (next) => [...reach([index], next)].slice(1).map((node) => nodes[node].name);
    const parts = { Members: members, 'Also held by holders of': others(holders), 'Comes with': others(held), Permissions: permissions };
    const lists = Object.entries(parts).filter(([, items]) => items.length);
    byId('role').replaceChildren(
      element('h3', {}, `${kind} ${name}`, temporary ? element('span', { className: 'mark' }, 'temporary') : ''),
      ...lists.flatMap(([title, items]) => [element('h4', {}, title), element('ul', {}, items.map((it) => element('li', {}, it)))]),
    );
    for (const box of byId('graph').querySelectorAll('g')) box.classList.toggle('chosen', box.dataset.node === `${index}`);
  }

  function box(index, x, y) {
    const { kind, name, members, temporary } = nodes[index];
    const [namespace, title] = kind === 'Role' ? name.split('/') : ['', name];
    const about = { Role: `${temporary ? 'temporary' : counted(members.length, 'member')} · ${namespace}`, Group: 'group', BuiltinRole: 'built-in role' }[kind];
    const cut = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
    const node = shape(
      'g',
      { class: kind, transform: `translate(${x} ${y})`, tabindex: 0, 'data-node': index },
      shape('title', {}, name),
      shape('rect', { width: WIDTH, height: HEIGHT, rx: 8 }),
      shape('text', { x: 12, y: 18 }, cut(title, LONGEST_LABEL)),
      shape('text', { x: 12, y: 33 }, cut(about, LONGEST_LABEL + 8)),
    );
    for (const event of ['click', 'focus']) node.addEventListener(event, () => describe(index));
    return node;
  }

  function draw() {
    const wanted = search(byId('role-filter'));
    const found = [...nodes.keys()].filter((node) => [nodes[node].name, ...nodes[node].members].some(wanted));
    const related = [...new Set([...reach(found, held), ...reach(found, holders)])];
    const places = layOut(new Set(related.slice(0, MOST_DRAWN)));
    const at = (node) => [2 + places.get(node).column * COLUMN, 2 + places.get(node).row * ROW];
    const arrows = edges.filter((edge) => edge.every((node) => places.has(node))).map(([from, to]) => {
      const [[left, top], [x, y]] = [at(from), at(to)];
      const [start, y1, y2] = [left + WIDTH, top + HEIGHT / 2, y + HEIGHT / 2];
      return shape('path', { d: `M${start} ${y1}H${x - 60}C${x - 26} ${y1} ${x - 40} ${y2} ${x - 7} ${y2}`, 'marker-end': 'url(#arrow)' });
    });
    const extent = (side, size) => Math.max(0, ...[...places.keys()].map((node) => at(node)[side] + size + 2));
    const tip = shape('marker', { id: 'arrow', markerWidth: 5, markerHeight: 6, refY: 3, orient: 'auto' }, shape('path', { d: 'M0 0L5 3L0 6z' }));
    const note = related.length > MOST_DRAWN ? `${MOST_DRAWN} of ${related.length} are drawn; search to see the others.` : '';
    byId('graph').replaceChildren(
      element('p', { className: 'muted' }, found.length ? note : 'No roles.'),
      shape('svg', { width: extent(0, WIDTH), height: extent(1, HEIGHT) }, tip, arrows, [...places.keys()].map((node) => box(node, ...at(node)))),
    );
    if (found.length) describe(found.find((node) => nodes[node].kind === 'Role') ?? found[0]);
    else byId('role').replaceChildren();
  }

  byId('role-filter').oninput = draw;
  draw();
})();
