"""A model inside DistributedDataParallel and DataParallel."""

from importlib import import_module

import pytest
import torch
import torch.distributed as dist
from support import assert_close
from torch import nn

import torchkn
from torchkn.models.module.language_model import core_of

IDS = torch.tensor([[3, 4, 5], [6, 3, 3]])


class Parent(nn.Module):
    def __init__(self, lm):
        super().__init__()
        self.weight, self.lm = nn.Parameter(torch.ones(1)), lm

    def forward(self, ids):
        return self.weight * self.lm(ids)


@pytest.mark.skipif(not dist.is_available() or not dist.is_gloo_available(), reason="needs gloo")
def test_distributed_training_neither_sends_nor_copies_the_tables(
    model_path, tmp_path, monkeypatch
):
    lm, sent, broadcast = torchkn.load(model_path), [], dist._broadcast_coalesced

    def counted(group, tensors, *more):
        sent.append(sum(each.nbytes for each in tensors))
        broadcast(group, tensors, *more)

    monkeypatch.setattr(dist, "_broadcast_coalesced", counted)
    addresses = [each.data_ptr() for each in core_of(lm).tensors]
    dist.init_process_group(
        "gloo", store=dist.FileStore(str(tmp_path / "s"), 1), rank=0, world_size=1
    )
    try:
        parallel = nn.parallel.DistributedDataParallel(Parent(lm))
        for _ in range(2):
            parallel(IDS).sum().backward()
    finally:
        dist.destroy_process_group()
    assert_close(parallel.module.weight.grad, [2 * lm(IDS).sum()])
    assert sent and max(sent) <= 8  # the weight and the anchor
    assert [each.data_ptr() for each in core_of(lm).tensors] == addresses


def test_replicas_get_the_tables_once_for_each_device(model_path, monkeypatch):
    module, places, sent = import_module("torch.nn.parallel.replicate"), ["cpu", "meta"], []

    def broadcast(tensors, *_, **__):
        sent.extend(each.nbytes for each in tensors)
        return [[each.to(place) for each in tensors] for place in places]

    monkeypatch.setattr(module, "_broadcast_coalesced_reshape", broadcast)
    parent = Parent(torchkn.load(model_path))
    (here, there), (_, again) = (module.replicate(parent, [0, 1]) for _ in range(2))
    assert here(IDS).equal(parent(IDS)) and there(IDS.to("meta")).is_meta
    assert core_of(here.lm) is core_of(parent.lm) and core_of(again.lm) is core_of(there.lm)
    assert parent.lm.device.type == "cpu" and max(sent) == 4
