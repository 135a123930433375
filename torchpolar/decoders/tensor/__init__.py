"""The tensor back end. It defines SC and list decoding, and the kernels must agree with it."""
