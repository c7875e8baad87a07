const sounds = new Map();
let context, playing;

function decoded(section) {
  if (!sounds.has(section)) {
    const bytes = Uint8Array.from(atob(section.dataset.sound), (letter) => letter.charCodeAt(0));
    sounds.set(section, context.decodeAudioData(bytes.buffer));
  }
  return sounds.get(section);
}

document.addEventListener("click", async (event) => {
  const button = event.target.closest("button");
  if (!button) return;
  const section = button.closest("section");
  section.querySelector(".detail").textContent = button.title;
  context ??= new AudioContext();
  const source = new AudioBufferSourceNode(context, { buffer: await decoded(section) });
  playing?.source.stop();
  playing?.button.classList.remove("playing");
  playing = { source, button };
  button.classList.add("playing");
  source.onended = () => playing.source === source && button.classList.remove("playing");
  source.connect(context.destination);
  const start = Number(button.dataset.start);
  source.start(0, start, Number(button.dataset.end) - start);
});
