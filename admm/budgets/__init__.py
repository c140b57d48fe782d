"""From a budget as the user writes it to the weights that meet it.

`kinds` has the budgets, `plan` turns them into counts, and `support` picks that many weights.
Whole channels and heads compete in `pools`, which `channels`, `heads` and `families` make.
"""
