"""The command `decode`."""

import os
import sys
from argparse import ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from torchkn.cli import flags
from torchkn.cli.output import print_json
from torchkn.errors import TorchknError

SUMMARY = "transcribe speech, or decode saved logits, with a language model"
EXAMPLE = "torchkn decode -m model.safetensors --acoustic facebook/wav2vec2-base-960h talk.flac"
_FORMATS = ("text", "json", "jsonl", "srt", "vtt")
_OTHER_FORMATS = ("ass", "ssa", "ctm", "csv", "tsv", "xml")  # which plain text is not


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not numbers with commas between") from None


def _add_inputs(add: flags.Add) -> None:
    add(
        "inputs",
        nargs="+",
        metavar="FILE",
        help="recordings, folders of recordings, or safetensors files that hold a tensor of "
        "[frames, labels] logits for each utterance's id",
    )
    add(
        "-m",
        "--model",
        help=f"the language model: {flags.MODEL_FORMATS} (default: the one in the "
        "language_model folder of --acoustic, with its weights, or none)",
    )
    add("--no-model", action="store_true", help="do not use the language model of --acoustic")
    flags.model_reading(add)
    add(
        "--acoustic",
        metavar="NAME",
        help="the Hugging Face CTC, transducer or Whisper model, or its folder, that recordings "
        "go through (no default)",
    )
    add(
        "--labels",
        metavar="FILE",
        help="the labels of the logits: a file such as vocab.json or tokens.txt, its folder, or a "
        "tokenizer's file or name (default: those of --acoustic)",
    )
    add("--blank", metavar="LABEL", help="the blank's name or id (default: work it out)")
    add(
        "--word-boundary",
        metavar="KIND",
        help="how the labels part words: delimiter:MARK, start:MARK, end:MARK, join-left:MARK, "
        "join-right:MARK, bytes, each or none (default: work it out)",
    )
    add(
        "--silent",
        metavar="LABELS",
        help="all the labels that write nothing, with spaces between (default: those with names "
        "like <unk> and [CLS], and the tokenizer's special tokens)",
    )
    add(
        "--language",
        metavar="CODE",
        help="the language spoken, for Whisper or for a model such as MMS that has labels for "
        "each (default: Whisper detects it, and others use their own default)",
    )
    add(
        "--chunk-seconds",
        type=float,
        metavar="X",
        help="how much of a long recording a CTC model hears at once (default: 20)",
    )
    add(
        "--frame-seconds",
        type=float,
        metavar="X",
        help="how long a frame of saved logits lasts (default: what the file says, or 0.02)",
    )


def _add_outputs(add: flags.Add) -> None:
    add(
        "--out",
        metavar="FILE",
        help="where to write the transcripts (default: standard output, unless measuring)",
    )
    add(
        "--format",
        choices=_FORMATS,
        help="lines of 'id text', JSON or JSON Lines with times, or subtitles as SRT or WebVTT "
        "(default: as the suffix of --out says, or text)",
    )
    add(
        "--nbest",
        type=flags.positive,
        metavar="N",
        help="write the N best texts of each utterance, as JSON Lines that `rescore` reads "
        "(default: only the best)",
    )
    add(
        "--save-logits",
        metavar="FILE",
        help="also write the logits to this safetensors file (default: do not save them)",
    )
    add(
        "--save-folder",
        metavar="FOLDER",
        help="also write the labels, the language model as a KenLM binary, its weights and any "
        "acoustic model to this new folder, which --acoustic and pyctcdecode open (default: none)",
    )


def _add_search(add: flags.Add) -> None:
    add(
        "--hotwords",
        metavar="FILE",
        help="phrases to favour, one on each line or as JSON; a tab or a colon and a weight may "
        "follow each, and ' = ' how it is said (default: none)",
    )
    add("--hotword-case", action="store_true", help="write each hotword with its own capitals")
    add(
        "--calibration",
        type=_numbers,
        metavar="X,X,...",
        help="the weights behind each word's probability, as --tune prints them (default: those "
        "for wav2vec2)",
    )
    add(
        "--lexicon",
        metavar="FILE",
        help="write only the words in this file; a word's spelling in labels may follow it "
        "(default: any word)",
    )
    add("--closed-lexicon", action="store_true", help="write only the language model's words")
    for name, meaning, default in (
        (
            "alpha",
            "the language model's weight",
            "0.5; 0.4 for a transducer; ShallowFusion's for Whisper",
        ),
        ("beta", "what is added for each word", "0"),
        ("oov-penalty", "what a word outside the model's vocabulary costs", "8"),
        ("hotword-weight", "what is added for each hotword", "5, or PhraseBoost's for Whisper"),
        ("beam-threshold", "drop hypotheses whose score is this far below the best", "10"),
        (
            "label-threshold",
            "do not try labels of a lower log-probability",
            "-5, or -8 with hotwords",
        ),
    ):
        add(f"--{name}", type=float, metavar="X", help=f"{meaning} (default: {default})")
    add(
        "--beam",
        type=flags.positive,
        metavar="N",
        help="the most hypotheses to keep (default: 100; 3 for Whisper; for a transducer 8, or 1 "
        "with no model or hotwords)",
    )


def add_flags(add: flags.Add) -> None:
    _add_inputs(add)
    _add_outputs(add)
    _add_search(add)
    add(
        "--reference",
        metavar="FILE",
        help="measure against these lines of 'id text' or 'text (id)', or this manifest, and "
        "count the hotwords that are found, missed and false (default: no measuring)",
    )
    flags.ignore(add, "case, or both for Whisper")
    add(
        "--tune",
        action="append",
        metavar="FILE",
        help="fit the weights that are not given on these logits or recordings; give this again "
        "for each further file or folder (default: no tuning)",
    )
    add("--tune-reference", metavar="FILE", help="the transcripts of --tune (no default)")
    add(
        "--metric",
        default="wer",
        choices=("wer", "cer", "cer_nospace"),
        help="what to measure and tune; cer_nospace ignores spaces",
    )
    add("--seed", type=int, default=0, help="the random seed for tuning and for the interval")
    flags.device(add)
    flags.encoding(add)
    flags.json(add)


def _destination(arguments: Namespace) -> tuple[str | None, str]:
    """(Where the transcripts go, their format)."""
    from torchkn.runtime.files import is_standard_output, plain_suffix

    asked = arguments.format or arguments.nbest
    out = arguments.out or ("-" if asked or not (arguments.reference or arguments.json) else None)
    if arguments.json and any(p and is_standard_output(p) for p in (out, arguments.save_logits)):
        raise TorchknError("--json takes standard output; give --out a file")
    suffix, usual = plain_suffix(out or "")[1:], "jsonl" if arguments.nbest else "text"
    if suffix in _OTHER_FORMATS and not arguments.format:
        raise TorchknError(f"{out}: cannot write {suffix}; the formats are {', '.join(_FORMATS)}")
    format = arguments.format or (suffix if suffix in _FORMATS else usual)
    if arguments.nbest and format != "jsonl":
        raise TorchknError(f"--nbest writes jsonl, not {format}; give a name that ends in .jsonl")
    return out, format


def _is_empty_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.listdir(path)


def _check_outputs(arguments: Namespace, out: str | None, format: str, job: Any) -> None:
    from torchkn.runtime.files import check_not_input, check_writable
    from torchkn.tasks.decode.recognise.output import check_file_names

    files = [path for path in (out, arguments.save_logits) if path]
    if len(set(map(os.path.realpath, files))) < len(files):
        raise TorchknError("--out and --save-logits name the same file")
    if folder := arguments.save_folder:
        if folder == "-" or (os.path.lexists(folder) and not _is_empty_folder(folder)):
            raise TorchknError(f"{folder}: give --save-folder the name of a new folder")
        for path in files:
            if Path(path).resolve().is_relative_to(Path(folder).resolve()):
                raise TorchknError(f"{path}: this cannot be inside --save-folder")
    if out and format in ("srt", "vtt") and len(job.utterances) > 1:
        check_file_names([each.id for each in job.utterances])
        taken = os.path.isfile(out) or (os.path.isdir(out) and os.listdir(out))
        if out == "-" or out.lower().endswith(f".{format}") or taken:
            raise TorchknError(
                f"{len(job.utterances):,} utterances need a file of subtitles each; give "
                f"--format {format}, and --out the name of a new folder"
            )
        files.remove(out)
    names = ("model", "tokenizer", "labels", "hotwords", "lexicon", "reference", "tune_reference")
    inputs = {each.path for each in job.utterances + job.development}
    inputs.update(filter(None, (getattr(arguments, name) for name in names)))
    check_not_input("-", inputs)
    for path in files:
        if path != "-":
            check_not_input(path, inputs)
            check_writable(path)


def _summary(report: dict[str, Any]) -> str:
    from torchkn.tasks.decode.recognise.options import as_flags
    from torchkn.tasks.evaluate.terms import terms_summary

    count = report["utterances"]
    lines = [f"{count:,} utterance{'s' * (count != 1)}"]
    if weights := report["weights"]:
        lines.append(f"{'tuned ' * report['tuned']}weights: {as_flags(weights)}")
    if name := report.get("metric"):
        low, high = report["gain_interval"]
        interval = f" (95% interval {low:.2f} to {high:.2f})" * (count > 1)
        lines.append(
            f"{name.upper()}: greedy {report[f'{name}_greedy']:.2f}, decoded {report[name]:.2f}; "
            f"gain {report['gain']:.2f}{interval}"
        )
    if "terms" in report:
        lines.append(terms_summary(report["terms"]))
    if "auc" in report:
        lines.append(f"word probabilities: AUC {report['auc']:.3f}, NCE {report['nce']:.3f}")
    if weights := report.get("calibration"):
        lines.append(f"tuned --calibration={','.join(f'{each:g}' for each in weights)}")
    return "\n".join(lines)


def _save_folder(arguments: Namespace, recogniser: Any) -> None:
    from torchkn.ctc.export import write_decoder
    from torchkn.runtime.files import new_folder
    from torchkn.runtime.progress import notice

    with new_folder(arguments.save_folder) as folder:
        write_decoder(folder, recogniser.decoder)
        if arguments.acoustic:
            recogniser._model.save(folder, tokenizer=not arguments.labels)
    notice(f"wrote {arguments.save_folder}")


def run(arguments: Namespace) -> None:
    from torchkn.tasks.decode.recognise.job import Job
    from torchkn.tasks.decode.recognise.output import record, write_results

    out, format = _destination(arguments)
    job = Job(arguments)
    _check_outputs(arguments, out, format, job)
    in_report = out is None and not arguments.reference
    lm = flags.model_file(arguments, arguments.model) if arguments.model else None
    recogniser: Any = job.recogniser(lm)
    if arguments.save_folder:
        from torchkn.ctc.export import as_pyctcdecodes

        as_pyctcdecodes(recogniser.decoder)  # so that a refusal comes before the work
    results, report = job.run(recogniser, times=in_report or format != "text")
    if out is not None:
        write_results(out, format, results, bool(arguments.nbest))
    if in_report:
        report["transcripts"] = [record(each, False) for each in results]
    if arguments.json:
        print_json(report)
    elif arguments.reference or arguments.tune:
        print(_summary(report), file=sys.stderr if out == "-" else sys.stdout)
    if arguments.save_folder:
        _save_folder(arguments, recogniser)
