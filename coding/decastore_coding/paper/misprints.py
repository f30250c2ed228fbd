"""The paper's misprints. The tests check the list for Theorem 3 against the exact count."""

THEOREM_3_MISPRINTS = (
    "Theorem 3, case A, w = d1(d2+2) + lambda: r2 is r0 + d2 - d1 + 1 - lambda, and is printed as "
    "r0 + lambda - d1 - 1.",
    "Theorem 3, case C, w = (d1+1)(d2+1): the term for a (d1+1) x (d2+2) support leaves out rows "
    "with two zeros. It should be the sum over 2 r0 + r1 = d1 + 1, as in case A.",
    "Theorem 3, case C, w = d1(d2+3): the indicator drops all three terms for d1 = 2 and d2 = 5, "
    "where they hold.",
    "Theorem 3, case C, d1 = 2 and d2 = 6: the term 22050 belongs to w = 20 alone, and is printed "
    "for w = 19 too.",
)

OTHER_MISPRINTS = (
    "The union bound of [12,10]x[12,10] at weight 16, and that of [14,12]x[16,14] at 15 and 16, "
    "disagree with Theorem 2, which is right.",
    "The number of weak compositions is C(aleph + M - 1, M - 1), and is printed with the signs of "
    "M and 1 turned.",
    "The denominator of Lambda_max, for an aleph that M does not divide, lacks its factorials.",
    "The finite-length table's 1.0e-2 for [14,12]x[16,14] is near the rate of ML decoding. That of "
    "iterative decoding is about twice as large.",
    "With unequal erasures, a stopping set is said to have "
    "every color. Double diversity only gives "
    "it two: the bound by color is not zero when two probabilities are.",
)
