const body = document.querySelector("tbody"), rows = [...body.rows], heads = [...document.querySelectorAll("th")];
heads.forEach((head, column) => head.onclick = () => {
  const sign = head.ariaSort === "ascending" ? -1 : 1;
  heads.forEach(other => other.ariaSort = null);
  head.ariaSort = sign > 0 ? "ascending" : "descending";
  const number = cell => cell.dataset.value === undefined ? Infinity : Number(cell.dataset.value);
  rows.sort((a, b) => sign * (number(a.cells[column]) - number(b.cells[column])
    || a.cells[column].textContent.localeCompare(b.cells[column].textContent)));
  body.replaceChildren(...rows);
});
document.querySelector("input").oninput = event => {
  const wanted = event.target.value.toLowerCase();
  rows.forEach(row => row.hidden = !row.textContent.toLowerCase().includes(wanted));
};
