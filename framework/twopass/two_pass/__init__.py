"""The two-pass regression of Bakalli, Guerrier and Scaillet (2022), and its OLS relatives.

`strategy` and `penalised` hold the two strategy classes, and are the place to start reading. They
call the mathematics in `model/`, whose inner loops are in `kernels/`, which `compiler/` turns into
machine code. `tables` declares what a fit shows of its results.
"""
