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
const dialog = document.querySelector("dialog");
document.addEventListener("click", event => {
  const opener = event.target.closest("[data-run]") ?? event.target.closest("tr")?.querySelector("[data-run]");
  const run = opener?.dataset.run;
  if (run !== undefined) {
    dialog.lastElementChild.replaceChildren(document.getElementById(`run-${run}`).content.cloneNode(true));
    const remarks = document.createElement("p");
    remarks.textContent = body.querySelector(`tr:has([data-run="${run}"]) [data-name=remarks]`)?.textContent ?? "";
    dialog.lastElementChild.append(remarks);
    dialog.showModal();
  } else if (event.target === dialog) dialog.close();
});
function fit() {
  const runs = document.querySelector(".runs"), overflows = part => part.scrollWidth > part.clientWidth;
  runs.classList.remove("cards");
  runs.classList.toggle("cards", overflows(runs));
  for (const map of document.querySelectorAll(".map")) {
    map.classList.remove("turned");
    map.classList.toggle("turned", [...map.querySelectorAll(".x")].some(overflows));
  }
}
addEventListener("resize", fit);
fit();
