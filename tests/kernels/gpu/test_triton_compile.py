"""Every Triton binary that the launcher can ask for, compiled for GPUs that need not be here."""

import importlib.util
import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

# Bytes that a block may have. Triton itself compares only when it loads a binary onto a device.
SHARED_MEMORY = {
    "sm_75": 64 * 1024,
    "sm_80": 163 * 1024,
    "sm_89": 99 * 1024,
    "sm_90": 227 * 1024,
    "sm_100": 227 * 1024,
    "gfx942": 64 * 1024,
}
VARIANTS = {
    "fused_step": 3,
    "column_sums": 1,
    "centred_products": 2,
    "pair_products": 1,
    "fold_hessians": 2,
    "resident_trajectories": 2,
    "run_layers": 1,
    "regress_rows": 1,
    "listed_products": 1,
}
# TF32 and AMD's form of it; atomics; and the logarithm whose error near 1 would make a radius NaN.
FORBIDDEN = ("tf32", "xf32", "atom", "lg2.approx")


@pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="Triton is not installed")
def test_every_variant_compiles_for_every_target(tmp_path):
    run = subprocess.run(
        [sys.executable, Path(__file__).with_name("compile_triton.py"), *SHARED_MEMORY],
        env={**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    for target, limit in SHARED_MEMORY.items():
        # Before sm_80, no kernel reads bfloat16.
        expected = VARIANTS | {"fused_step": 2} if target == "sm_75" else VARIANTS
        assert Counter(binary["name"] for binary in report[target]) == expected, target
        for binary in report[target]:
            where, instructions = (target, binary["name"]), binary["instructions"]
            assert binary["shared"] <= limit, where
            # ptxas parks two registers of the products' kernel on some targets.
            assert binary["spills"] <= (32 if binary["name"] == "centred_products" else 0), where
            assert not [name for name in instructions if any(word in name for word in FORBIDDEN)], where
            if binary["name"] in ("centred_products", "regress_rows"):
                assert_ieee_products(instructions, where)


def assert_ieee_products(instructions, where):
    matrix = [name for name in instructions if "mma" in name or "mfma" in name]
    if where[0].startswith("sm"):
        assert "fma.rn.f32" in instructions or "fma.rn.f32x2" in instructions, where
        assert not matrix, where
    else:
        # AMD's matrix cores take whole float32 operands.
        assert matrix and all(name.endswith("_f32") for name in matrix), where
