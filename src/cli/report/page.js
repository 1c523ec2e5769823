// Names come from manifests and engines, so they only ever become text nodes.
'use strict';

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId('data').textContent);
const counted = (count, noun) => `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  for (const child of children.flat()) node.append(child);
  return node;
}

function listing(items, most) {
  const more = items.length > most ? ` and ${items.length - most} more` : '';
  return items.slice(0, most).join(', ') + more;
}

/** A test for text that has every word of a search box. */
function search(input) {
  const words = input.value.toLowerCase().split(/\s+/);
  return (text) => words.every((word) => text.toLowerCase().includes(word));
}

/** Fills a section with a searchable table, which grows on request. */
function showList(id, title, whenEmpty, headings, rows) {
  const PAGE = 50;
  const heading = element('div', { className: 'heading' }, element('h2', {}, title));
  if (!rows.length) return byId(id).append(heading, element('p', { className: 'muted' }, whenEmpty));

  const filter = element('input', { type: 'search', placeholder: 'Find', ariaLabel: `Find in ${title}` });
  const [body, more] = [element('tbody'), element('button')];
  const row = (tag, cells) => element('tr', {}, cells.map((text) => element(tag, {}, text)));
  let most = PAGE;
  const draw = () => {
    const wanted = search(filter);
    const found = rows.filter((cells) => wanted(cells.join(' ')));
    body.replaceChildren(...found.slice(0, most).map((cells) => row('td', cells)));
    Object.assign(more, { hidden: found.length <= most, textContent: `Show more (${found.length - most} left)` });
  };
  filter.oninput = draw;
  more.onclick = () => {
    most *= 4;
    draw();
  };
  heading.append(filter);
  byId(id).append(heading, element('table', { className: 'list' }, element('thead', {}, row('th', headings)), body), more);
  draw();
}

function showHeader() {
  const { matrix, drift, unmanaged } = report;
  const source = report.live ? 'from the live engine' : 'from the resources alone, without asking the engine';
  document.title = `Access review: ${report.engine}`;
  byId('engine').textContent = report.engine;
  byId('about').textContent = `${report.product}, ${source}, as of ${minute(report.at)}`;
  const totals = [
    ['access', 'Subjects', matrix.subjects.length],
    ['access', report.live ? 'Workflows' : 'Workflow selectors', matrix.workflows.length],
    ['roles', 'Roles', report.roles.nodes.filter((node) => node.kind === 'Role').length],
    ['unmanaged', unmanaged ? 'Unmanaged' : 'Unmanaged not checked', unmanaged?.count, true],
    ['escalations', 'Escalation paths', report.escalations.length, true],
    ...(report.orphans ? [['orphans', 'Owners who have left', report.orphans.length, true]] : []),
    ['drift', drift ? 'Drifted settings' : 'Drift not checked', drift?.length, true],
    ['consent', 'Consent gaps', report.consentGaps.length, true],
    ['starts', 'Coming starts', report.starts.length],
    ['expiries', 'Coming expiries', report.expiries.length],
  ];
  for (const [id, label, count, alarms] of totals) {
    const figure = element('b', {}, count?.toLocaleString('en') ?? '–');
    byId('totals').append(element('a', { href: `#${id}`, className: alarms && count ? 'alert' : '' }, figure, label));
  }
}

/** What the review could not see comes first, since it qualifies all the rest. */
function showUnseen() {
  const MOST = 10;
  const gaps = report.unseen ?? [];
  const list = (items) => element('ul', {}, items.map((text) => element('li', {}, text)));
  const more = element('details', {}, element('summary', {}, `${gaps.length - MOST} more`), list(gaps.slice(MOST)));
  const title = gaps.length ? 'This review is incomplete: there may be more access than it shows' : 'What this review does not show';
  Object.assign(byId('unseen'), { hidden: !gaps.length && !report.caveats.length, className: gaps.length ? 'alert' : '' });
  byId('unseen').append(element('h2', {}, title), list([...gaps.slice(0, MOST), ...report.caveats]), gaps.length > MOST ? more : '');
}

function showUnmanaged() {
  const { items = [], unseen = [], caveats = [] } = report.unmanaged ?? {};
  const kinds = { RoleHolder: 'Role holder', Key: 'Key', Workflow: 'Open workflow' };
  showList(
    'unmanaged',
    report.unmanaged && !report.live ? 'Unmanaged access, as the operator last saw it' : 'Unmanaged access',
    report.unmanaged ? 'None is known.' : 'Not checked: use --live.',
    ['Kind', 'Who or what', 'Access', 'Not counted, since it'],
    items.map((it) => [kinds[it.kind], it.name, it.access, it.exempt ?? '']),
  );
  const notes = [...unseen.map((gap) => `Not seen: ${gap}`), ...caveats.map((caveat) => `Caveat: ${caveat}`)];
  byId('unmanaged').append(...notes.map((note) => element('p', { className: 'muted' }, note)));
}

function minute(time) {
  return `${time.slice(0, 10)} ${time.slice(11, 16)} UTC`;
}

function timeLeft(time) {
  const hours = (Date.parse(time) - Date.parse(report.at)) / 3.6e6;
  return hours < 48 ? counted(Math.ceil(hours), 'hour') : counted(Math.floor(hours / 24), 'day');
}

const marked = (what, { temporary }) => (temporary ? `${what} (temporary)` : what);

showHeader();
showUnseen();
showUnmanaged();
showList(
  'escalations',
  'Escalation paths',
  'The resources show no way for anyone to reach more than they hold.',
  ['Subject', 'Can reach', 'How'],
  report.escalations.map((it) => [it.subject, listing(it.gains, 8), it.path.join('  →  ')]),
);
if (report.orphans) {
  byId('orphans').hidden = false;
  showList(
    'orphans',
    'Owners who have left',
    'The owner of every workflow that was read is still there.',
    ['Workflow', 'Kind', 'Owner', 'Co-owners'],
    report.orphans.map((it) => [it.name, it.kind, `${it.owner} ${it.cause}`, listing(it.coOwners, 8) || 'none: it is orphaned']),
  );
}
showList(
  'drift',
  'Drift',
  report.drift ? 'No difference between the resources and the engine is known.' : 'Not checked: use --live.',
  ['Resource', 'Object', 'Setting', 'Declared', 'In the engine'],
  (report.drift ?? []).map((it) => [it.resource, it.target, it.field, it.desired, it.observed]),
);
showList(
  'consent',
  'Consent gaps',
  'No policy lacks the consent of its actor.',
  ['Policy', 'Actor', 'State', 'What is missing'],
  report.consentGaps.map((it) => [it.resource, it.actor, it.state, it.message]),
);
showList(
  'starts',
  'Coming starts',
  'No grant is due to start.',
  ['When', 'In', 'Subject', 'Gains', 'Until', 'Resource'],
  report.starts.map((it) => [
    minute(it.at),
    timeLeft(it.at),
    it.subject,
    marked(it.gains, it),
    it.until ? minute(it.until) : 'no end',
    it.resource,
  ]),
);
showList(
  'expiries',
  'Coming expiries',
  'No grant is due to expire.',
  ['When', 'In', 'Subject', 'Loses', 'Resource'],
  report.expiries.map((it) => [minute(it.at), timeLeft(it.at), it.subject, marked(it.loses, it), it.resource]),
);
