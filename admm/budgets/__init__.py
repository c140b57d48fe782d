"""From a budget as the user writes it to the weights that meet it.

`kinds` has the budgets, `plan` turns them into counts, and `support` picks that many weights by
`top_k`. Whole channels and heads compete in `pools`. `mac_limits` shares out a budget in MACs.
"""
