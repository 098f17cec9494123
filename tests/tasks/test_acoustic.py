"""Recordings are read whole, and every family of CTC model gives frames at their true rate."""

import numpy as np
import pytest

from torchkn.tasks.decode.recognise import audio
from torchkn.tasks.decode.recognise.acoustic import CTCModel

soundfile, transformers = pytest.importorskip("soundfile"), pytest.importorskip("transformers")
SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
SMALL |= {"intermediate_size": 16}
WAVE = SMALL | {"conv_dim": [8] * 7, "num_conv_pos_embedding_groups": 2, "vocab_size": 8}
ADAPTER = {"add_adapter": True, "num_adapter_layers": 1}
ENCODER = {"encoder_config": SMALL | {"subsampling_conv_channels": 8}, "vocab_size": 8}
RAW = "Wav2Vec2FeatureExtractor"
FAMILIES = {
    "wav2vec2": ("wav2vec2", WAVE, RAW, 320),
    "adapter": ("wav2vec2", WAVE | ADAPTER, RAW, 640),
    "wavlm adapters": ("wavlm", WAVE | ADAPTER | {"num_adapter_layers": 3}, RAW, 2560),
    "stride of 3": ("wav2vec2", WAVE | ADAPTER | {"adapter_stride": 3}, RAW, 960),
    "sew": ("sew", WAVE | {"conv_dim": [8] * 13}, RAW, 320),
    "w2v-bert": (
        "wav2vec2-bert",
        SMALL | ADAPTER | {"vocab_size": 8},
        "SeamlessM4TFeatureExtractor",
        640,
    ),
    "lasr": ("lasr_ctc", ENCODER, "LasrFeatureExtractor", 640),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_chunks_give_the_frames_of_the_whole_recording(family, tmp_path):
    kind, settings, extractor, hop = FAMILIES[family]
    if not hasattr(transformers, extractor):
        pytest.skip(f"this transformers has no {kind}")
    config = transformers.AutoConfig.for_model(kind, **settings)
    transformers.AutoModelForCTC.from_config(config).save_pretrained(tmp_path)
    getattr(transformers, extractor)().save_pretrained(tmp_path)
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 9 * 16000)
    soundfile.write(path := str(tmp_path / "a.wav"), noise, 16000)
    frames = []
    for chunk_seconds in (60, 3, 0.1):
        model = CTCModel(str(tmp_path), "cpu", chunk_seconds)
        assert model.frame_seconds == hop / 16000
        frames.append(len(model.hear(audio.samples(path, model.rate))))
    assert frames == [frames[0]] * 3 and abs(frames[0] - len(noise) / hop) < 5


@pytest.mark.parametrize("rate", [8000, 22050, 44100])
@pytest.mark.parametrize("suffix", ["mp3", "ogg", "flac"])
def test_reading_in_blocks_gives_the_samples_of_one_read(suffix, rate, tmp_path):
    if suffix.upper() not in soundfile.available_formats():
        pytest.skip(f"this libsndfile has no {suffix}")
    time = np.arange(4 * rate) / rate
    soundfile.write(path := str(tmp_path / f"a.{suffix}"), np.sin(900 * time**2) / 2, rate)
    whole = soundfile.read(path, dtype="float32")[0]
    np.testing.assert_allclose(np.concatenate(list(audio.samples(path, rate))), whole, atol=1e-6)
