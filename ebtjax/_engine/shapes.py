"""The shapes of one member's arrays. An ensemble adds its axis with `vmap`."""

from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
# With a single state at birth that axis is left out, for even an axis of one costs XLA a loop.
Slots = Float[Array, "*birth_states slots"]  # one value for each cohort, youngest first
SlotFlags = Bool[Array, "*birth_states slots"]
Column = Float[Array, "birth_states 1"] | Scalar  # one value for each state at birth
Row = Float[Array, " outputs"]  # all that is reported at one time, in one vector
Values = dict[str, Array]  # by the name of an i-state or of a variable of the environment
