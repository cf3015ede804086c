for (const card of document.querySelectorAll(".card:has(.wipe)")) {
  const wipe = card.querySelector(".wipe");
  const slider = wipe.querySelector("input");
  // Each crop is in the file once. The wipe shows copies.
  slider.before(...[".before", ".after"].map((name) => card.querySelector(name).cloneNode()));
  slider.addEventListener("input", () => wipe.style.setProperty("--at", `${slider.value}%`));
  wipe.hidden = false;
}
