"""Runs model folders as a service would. It needs Optimum, and so an environment of its own.

python serve.py REQUESTS.json ANSWERS.json, where a request is [class, folder, texts or pairs].
"""

import json
import sys
from pathlib import Path

import optimum.onnxruntime
import sentence_transformers
import torch
import transformers


def serve(kind, folder, inputs):
    if kind == "SentenceTransformer":
        return [sentence_transformers.SentenceTransformer(folder, backend="onnx").encode(inputs)]
    if kind == "CrossEncoder":
        model = sentence_transformers.CrossEncoder(folder, backend="onnx")
        return [model.predict(inputs, activation_fn=torch.nn.Identity())[:, None]]
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model = getattr(optimum.onnxruntime, kind).from_pretrained(folder, subfolder="onnx")
    return model(**tokenizer(inputs, padding=True, return_tensors="pt")).values()


if __name__ == "__main__":
    answers = []
    for request in json.loads(Path(sys.argv[1]).read_text()):
        answers.append([output.tolist() for output in serve(*request)])
    Path(sys.argv[2]).write_text(json.dumps(answers))
