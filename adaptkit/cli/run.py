"""``adaptkit run``."""

from collections.abc import Sequence
from pathlib import Path

from adaptkit import processes
from adaptkit.adaptation import Adaptation
from adaptkit.cli.backups import replacing
from adaptkit.cli.console import show
from adaptkit.cli.loading import ModelSettings
from adaptkit.cli.score import present
from adaptkit.data import Task, write_trn
from adaptkit.devices import reuse_freed_memory
from adaptkit.evaluation import score, write_report
from adaptkit.language import Grammar, estimate_arpa, read_grammar, read_lexicon
from adaptkit.language.lexicons.additions import extend_lexicon
from adaptkit.models import save_profiles
from adaptkit.recognition import Recognizer
from adaptkit.training import Recipe, train
from adaptkit.training.metrics import read_metrics


def run(
    corpus: Task,
    recipe: Recipe | None,
    method: Adaptation,
    out: Path,
    device: str,
    seed: int,
    model: Path | None = None,
    allow: Sequence[str] = (),
    batch_frames: int | None = None,
    deterministic: bool = False,
) -> dict[str, float]:
    reuse_freed_memory()
    given = ModelSettings(model, allow, device).open() if model else None
    processes.join(device)
    lexicon = None if corpus.lexicon is None else read_lexicon(corpus.lexicon)
    lexicon = lexicon if given is None else given.lexicon
    grammar = None if corpus.grammar is None else read_grammar(corpus.grammar)
    # The test transcripts stay unseen: their words would enter the vocabulary.
    said = [word for u in (*corpus.train, *(corpus.adapt or ())) for word in u.words or ()]
    if lexicon is not None:
        guesses = None if processes.rank() else out / "model.guesses.txt"
        lexicon = extend_lexicon(lexicon, None, needed=said, wanted=(), save_as=guesses)
    if given is not None and lexicon is not None and recipe is None:
        trained, curves = given, []
        trained.lexicon = lexicon
    else:
        folder = out / "model"
        trained = train(
            corpus.train,
            lexicon,
            recipe,
            model=given,
            out=folder,
            device=device,
            seed=seed,
            batch_frames=batch_frames,
            deterministic=deterministic,
        )
        curves = read_metrics(folder)
    if processes.rank():
        return {}
    if grammar is None and corpus.open_vocabulary and trained.grammar is None:
        estimate_arpa(corpus.train, out / "transcripts.arpa")
        grammar = read_grammar(out / "transcripts.arpa")
    elif grammar is None and not corpus.open_vocabulary and given is not None:
        grammar = Grammar.loop(sorted(set(said)))
    recognizer, notes = Recognizer(trained, grammar), [f"Method: {method.name}"]
    unadapted = recognizer.recognize(corpus.test)
    if corpus.adapt is None:
        adapted = method.recognize(recognizer, corpus.test)
        notes.append("Adapted on the test speech, without its transcripts.")
    else:
        profiles = method.adapt(recognizer, corpus.adapt)
        save_profiles(profiles, out / "profiles")
        adapted = recognizer.recognize(corpus.test, profiles)
        notes += map(str, profiles.values())
    for name, hypotheses in ("before.trn", unadapted), ("after.trn", adapted):
        with replacing(out / name) as path:
            write_trn(path, hypotheses)
    before, after = score(corpus.test, unadapted), score(corpus.test, adapted)
    present(after, before, ("before", "after"), out / "scores.json")
    shown = corpus.test[0]
    write_report(
        out / "report.html",
        before,
        after,
        curves=curves,
        utterance=shown,
        words=adapted[shown.id].word_intervals,
        phones=adapted[shown.id].unit_intervals if lexicon else (),
        synthetic=corpus.synthetic,
        notes=notes,
        title=f"Speaker adaptation on the {corpus.name} corpus",
    )
    speech = (
        "synthetic speech, which says nothing about real speech"
        if corpus.synthetic
        else corpus.name
    )
    show(
        f"\nWord error on {speech}:",
        f"  {before.wer:.1f}% before adaptation, {after.wer:.1f}% after.",
        f"Report: {out / 'report.html'}",
    )
    return {"wer": after.wer, "wer_before": before.wer}
