"""Offline training under DDP. Run as a script, this file is the training job."""

import os
import sys

import lightning
import torch

from tests.support import ROOT, sample_slots, shell
from torch_mnlb.encoders import MLP
from torch_mnlb.training import ChoiceData, ChoiceModel


def true_utilities(items):
    return 1 - 3 * items[..., 0].abs()


class SaveEachRank(lightning.Callback):
    def on_train_end(self, trainer, model):
        torch.save(model.state_dict(), f"{trainer.default_root_dir}/{trainer.global_rank}.pt")


def train(folder):
    torch.manual_seed(0)
    items = torch.randn(2000, 4, 2)
    model = ChoiceModel(MLP(2, 4, [16]), dim=5, learning_rate=0.05)
    quiet = {"logger": False, "enable_progress_bar": False, "default_root_dir": folder}
    # Forked, since "ddp" would import Lightning a second time, which takes longer than the fit.
    ranks = {"accelerator": "cpu", "devices": 2, "strategy": "ddp_fork"}
    trainer = lightning.Trainer(max_epochs=12, callbacks=SaveEachRank(), **ranks, **quiet)
    trainer.fit(model, ChoiceData(items, sample_slots(true_utilities(items))))


def test_two_processes_learn_one_nonlinear_model(tmp_path):
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1"}
    shell(
        sys.executable,
        "-m",
        "tests.training.test_pretraining",
        tmp_path,
        cwd=ROOT,
        env=loopback,
        timeout=200,
    )
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    model, items = ChoiceModel(MLP(2, 4, [16]), dim=5), torch.randn(100, 4, 2)
    model.load_state_dict(
        torch.load(next(tmp_path.rglob("*.ckpt")), weights_only=True)["state_dict"]
    )
    learned = model(ChoiceData(items, torch.full((100,), -1)).batch(torch.arange(100)))
    assert torch.stack([learned.flatten(), true_utilities(items).flatten()]).corrcoef()[0, 1] > 0.9


if __name__ == "__main__":
    train(sys.argv[1])
