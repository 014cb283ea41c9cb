"""The kernels that Python may call, named here so that calling one does not import numba."""

from twopass.two_pass.compiler.native import Entry

fit_assets = Entry(f"{__package__}.block", "fit_assets")
walk = Entry(f"{__package__}.path", "walk")
choose_penalty = Entry(f"{__package__}.path", "choose_penalty")
fill_table = Entry(f"{__package__}.monomials", "fill_table")
monomial_products = Entry(f"{__package__}.monomials", "monomial_products")
add_assets = Entry(f"{__package__}.cross_section", "add_assets")
