for (const viewer of document.querySelectorAll(".viewer")) {
  const choice = viewer.querySelector("select");
  const samples = [...viewer.querySelectorAll(".sample")];
  let row = 0;

  const show = () => {
    samples.forEach((sample, index) => (sample.hidden = index !== choice.selectedIndex));
    const buttons = samples[choice.selectedIndex].querySelectorAll("button");
    row = (row + buttons.length) % buttons.length;
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === row));
    samples[choice.selectedIndex].querySelectorAll(".row").forEach((each, index) => (each.hidden = index !== row));
  };

  choice.addEventListener("change", show);
  for (const sample of samples) {
    sample.querySelectorAll("button").forEach((button, index) =>
      button.addEventListener("click", () => {
        row = index;
        viewer.focus({ preventScroll: true });
        show();
      }),
    );
  }
  viewer.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!step || event.altKey || event.metaKey) return;
    event.preventDefault();
    row += step[0];
    choice.selectedIndex = (choice.selectedIndex + step[1] + samples.length) % samples.length;
    show();
  });
  show();
}
