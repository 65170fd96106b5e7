"""Work that is done outside the live workers, in processes of low priority."""
