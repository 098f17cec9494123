"""faster-whisper in a process without PyTorch. It reads a job, and prints its time and texts."""

import json
import sys
from time import perf_counter

import soundfile


def main() -> None:
    sys.modules.update(torch=None, transformers=None)  # which CTranslate2 imports if it can
    from faster_whisper import WhisperModel

    job = json.loads(sys.argv[1])
    model = WhisperModel(**job["model"])

    def transcribe(path: str) -> str:
        segments, _ = model.transcribe(soundfile.read(path, dtype="float32")[0], **job["search"])
        return "".join(each.text for each in segments)

    transcribe(job["paths"][0])
    start, texts = perf_counter(), list(map(transcribe, job["paths"]))
    print(json.dumps([perf_counter() - start, texts]))


if __name__ == "__main__":
    main()
