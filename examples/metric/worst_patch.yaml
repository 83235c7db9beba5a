_target_: worst_patch.WorstPatch
side: 16
