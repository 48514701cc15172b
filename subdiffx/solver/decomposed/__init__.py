"""The paper's engine: a known part in closed form, and a remainder that BDF3–L2 steps.

It solves M ∂ᵅu + K u = b(t) with u(0) = u₀, for symmetric M and K that are fixed in time. The solution
behaves like tᵅ after t = 0 and after each switch of the data, which would cost any stepper its order. The
paper (see temporal/) takes those terms out first. Read the modules in the order in which data flow:

    forcing/       b = p + r. The known terms p are b's expansion in powers of t, or all of b where it has a
                   closed form. The rest r is smooth, and vanishes at t = 0.
    reduction      A few dozen M-orthonormal modes φ with K φ = λ M φ, on which each y obeys ∂ᵅy + λ y = b·φ.
    decomposition  The known part: each mode's response to u₀ and p, by Mittag-Leffler functions. If only the
                   first terms of their series are taken, as in the paper, the next one is a forcing F.
    remainder      v = u − known part obeys M ∂ᵅv + K v = r + I^(1−α) F, from 0. Applying ∂^(1−α) gives
                   M v′ = ∂^(1−α)(r − K v) + F, which `temporal.steppers.Bdf3L2` steps.
    trajectory     u = known part + v, at any time: the first exactly, v by a cubic through the steps.
    readout        The series, from the same two parts.

`engine` joins them, `tolerance` chooses the grid, `notes` has the warnings, and `stored` a checkpoint's
names.
"""
