"""The classifier of `bars`, in each format that holds a model whole."""

import warnings

import bars
import torch
from onnx import TensorProto, helper, numpy_helper, save
from torch import nn


def onnx_file(path, dims, softmax=False, rgb=False):
    """Written node by node, so that no exporter has a hand in it."""
    weight, bias = (each.detach() for each in bars.trained().parameters())
    weight = weight[..., None].repeat(1, 1, 3).flatten(1) / 3 if rgb else weight  # channels last
    nodes = [
        helper.make_node("Flatten", ["x"], ["flat"]),
        helper.make_node("Gemm", ["flat", "w", "b"], ["z"], transB=1),
    ]
    nodes += [helper.make_node("ArgMax", ["z"], ["label"], axis=1)]
    nodes += [helper.make_node("Softmax" if softmax else "Identity", ["z"], ["y"])]
    graph = helper.make_graph(
        nodes,
        "bars",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, dims)],
        [
            helper.make_tensor_value_info("label", TensorProto.INT64, [dims[0], 1]),
            helper.make_tensor_value_info("y", TensorProto.FLOAT, [dims[0], bars.K]),
        ],
        [numpy_helper.from_array(each.numpy(), name) for name, each in {"w": weight, "b": bias}.items()],
    )
    save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8), path)


def exported(path, batch, dynamic):
    shapes = ({0: torch.export.Dim.DYNAMIC},) if dynamic else None
    torch.export.save(torch.export.export(bars.trained(), (torch.rand(batch, 1, 22, 22),), dynamic_shapes=shapes), path)


def scripted(path, *more):
    with warnings.catch_warnings(action="ignore"):
        torch.jit.trace(nn.Sequential(bars.trained(), *more), torch.rand(1, 1, 22, 22)).save(path)


# name: (the file, how to write it, whether it can run code)
FILES = {
    "onnx": ("net.onnx", lambda path: onnx_file(path, ["N", 1, 22, 22]), False),
    "onnx, batch 5, probabilities": ("net.onnx", lambda path: onnx_file(path, [5, 1, 22, 22], softmax=True), False),
    "onnx, channels last": ("net.bin", lambda path: onnx_file(path, [1, 22, 22, 3], rgb=True), False),
    "onnx, flat": ("net.onnx", lambda path: onnx_file(path, ["N", 484]), False),
    "pt2": ("net.pt2", lambda path: exported(path, 2, True), True),
    "pt2, batch 4": ("net.pt2", lambda path: exported(path, 4, False), True),
    "script": ("whole.pt", scripted, True),
    "script, probabilities": ("whole.pt", lambda path: scripted(path, nn.Softmax(1)), True),
    "pickle": ("whole.pt", lambda path: torch.save(bars.trained(), path), True),
}


def serving(folder, name):
    """Write the file, and give the overrides that serve it."""
    file, write, runs_code = FILES[name]
    write(folder / file)
    return f"{bars.NPZ} {bars.PLAIN} victim.checkpoint={file}" + " victim.trust=true" * runs_code
