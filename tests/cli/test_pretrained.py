import json
import re
from pathlib import Path

import diffusers
import numpy as np
import pytest
import torch
from matplotlib.image import imread

import diffgraph_fast as dg
from benchmarks.trained_unet import unseen_digits
from diffgraph_fast.cli import main
from diffgraph_fast.recipes import pretrained

UNET = str(Path(__file__).parents[2] / "examples" / "mnist-unet")


def tiny_pipeline(folder, safe=True, **config):
    torch.manual_seed(0)
    blocks = {"down_block_types": ("DownBlock2D",), "up_block_types": ("UpBlock2D",)}
    unet = diffusers.UNet2DModel(
        6, block_out_channels=(4,), norm_num_groups=2, add_attention=False, **blocks | config
    )
    diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler()).save_pretrained(folder, safe_serialization=safe)
    return str(folder)


def test_the_example_unet_gives_a_local_graph_and_a_posterior(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("diffgraph_fast.engine.settings.pilot_levels", lambda schedule: (73,))
    np.save(tmp_path / "digits.npy", ((unseen_digits(8) + 1) * 127.5).round().byte().numpy())
    assert (
        main(["images", str(tmp_path / "digits.npy"), "--model", UNET, "--out", str(tmp_path / "out")]) == 0
    )
    printed = capsys.readouterr().out
    total, touching = map(float, re.match(r"([\d]+) edges, ([\d.]+)%", printed).groups())
    assert total > 200 and touching > 95 and "from 0 to 255" in printed
    assert len((tmp_path / "out" / "edges.csv").read_text().splitlines()) == total + 1
    assert imread(tmp_path / "out" / "posterior.png")[..., :3].std() > 0.1


def test_a_large_colour_image_pairs_only_nearby_pixels(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pretrained, "_ALL_PAIRS", 100)
    monkeypatch.setattr("diffgraph_fast.engine.settings.pilot_levels", lambda schedule: (73,))
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((5, 6, 6, 3)))
    model = tiny_pipeline(tmp_path / "model")
    assert main(["images", str(tmp_path / "x.npy"), "--model", model, "--out", str(tmp_path / "out")]) == 0
    assert "does not denoise" in capsys.readouterr().err
    assert isinstance(dg.load_stats(tmp_path / "out" / "stats.safetensors"), dg.PairStats)


def with_foreign_code(folder):
    tiny_pipeline(folder)
    index = json.loads((folder / "model_index.json").read_text())
    (folder / "model_index.json").write_text(json.dumps(index | {"scheduler": ["own", "Scheduler"]}))
    (folder / "scheduler" / "own.py").write_text("open('ran', 'w')")
    return str(folder)


@pytest.mark.parametrize(
    ("model", "images", "message"),
    [
        (tiny_pipeline, np.random.default_rng(0).random((5, 3, 8, 8)), "6x6 images, and these are 8x8"),
        (tiny_pipeline, np.random.default_rng(0).random((5, 6, 6)), "3 channel.*have 1"),
        (tiny_pipeline, np.arange(540).reshape(5, 3, 6, 6), "from 0 to 539"),
        (tiny_pipeline, np.arange(540).reshape(5, 3, 6, 6) % 17, "from 0 to 16"),
        (lambda folder: tiny_pipeline(folder, safe=False), np.ones((5, 3, 6, 6)), "must be safetensors"),
        (lambda folder: tiny_pipeline(folder, num_class_embeds=2), np.ones((5, 3, 6, 6)), "class labels"),
        (with_foreign_code, np.ones((5, 3, 6, 6)), "not one of diffusers' own"),
        (lambda folder: str(folder.parent), np.ones((5, 3, 6, 6)), "model_index.json"),
    ],
)
def test_what_does_not_fit_is_named(model, images, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", images)
    assert main(["images", "x.npy", "--model", model(tmp_path / "model"), "--out", "out"]) == 1
    assert re.search(message, capsys.readouterr().err.splitlines()[-1])
    assert not Path("out").exists() and not Path("ran").exists()
