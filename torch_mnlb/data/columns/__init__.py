"""From records to tensors. Fitting, evaluating and recommending all read through `Records`."""
