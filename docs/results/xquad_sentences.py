"""Pairs each question of XQuAD with the sentence that holds its answer.

python xquad_sentences.py < xquad.en.json > sentences.jsonl
"""

import json
import sys

for article in json.load(sys.stdin.buffer)["data"]:
    for paragraph in article["paragraphs"]:
        text = paragraph["context"]
        for question in paragraph["qas"]:
            start = question["answers"][0]["answer_start"]
            sentence = text[:start].split(". ")[-1] + text[start:].split(". ")[0]
            print(json.dumps({"query": question["question"], "passage": sentence}))
