"""Backbones small enough to make in a test, saved as their libraries save them."""

import json

import torch


def timm_folder(folder, seed=0):
    import timm
    from safetensors.torch import save_file

    torch.manual_seed(seed)
    args = {"channels": [4, 8, 16, 32], "stem_width": 4, "stem_type": "deep", "zero_init_last": False}
    model = timm.create_model("resnet10t", **args, num_classes=3).eval()
    folder.mkdir(exist_ok=True)
    save_file(model.state_dict(), folder / "model.safetensors")
    stated = {"input_size": [3, 64, 64], "mean": [0.2] * 3, "std": [0.4] * 3, "interpolation": "bilinear"}
    config = {"architecture": "resnet10t", "num_classes": 3, "model_args": args, "pretrained_cfg": stated}
    (folder / "config.json").write_text(json.dumps(config))
    return model


def transformers_folder(folder):
    from transformers import ViTConfig, ViTModel

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    model = ViTModel(ViTConfig(**sizes, image_size=28, patch_size=7), add_pooling_layer=False).eval()
    model.save_pretrained(folder)
    stated = {"size": {"height": 28, "width": 28}, "image_mean": [0.5] * 3, "image_std": [0.25] * 3}
    (folder / "preprocessor_config.json").write_text(json.dumps(stated))
    return model


def clip_folder(folder, kind="Siglip"):
    """A model of images and text, whose tokenizer knows the letters a to j."""
    import transformers
    from tokenizers import Tokenizer, models, pre_tokenizers, processors

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    text = {**sizes, "vocab_size": 12, "max_position_embeddings": 6, "bos_token_id": 0, "eos_token_id": 1}
    vision = {**sizes, "image_size": 28, "patch_size": 7}
    config = getattr(transformers, f"{kind}Config")(text_config=text, vision_config=vision)
    model = getattr(transformers, f"{kind}Model")(config).eval()
    model.save_pretrained(folder)
    tokenizer = Tokenizer(models.WordLevel({word: place for place, word in enumerate("?$abcdefghij")}, "?"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.post_processor = processors.TemplateProcessing("$A end", special_tokens=[("end", 1)])
    tokenizer.save(str(folder / "tokenizer.json"))
    (folder / "tokenizer_config.json").write_text(json.dumps({"pad_token": "$"}))
    stated = {"size": {"height": 28, "width": 28}, "image_mean": [0.5] * 3, "image_std": [0.5] * 3}
    (folder / "preprocessor_config.json").write_text(json.dumps(stated))
    return model
