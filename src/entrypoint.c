// R looks for this symbol; calling into the Rust library also keeps the linker from dropping it.
void R_init_vgpr_extendr(void *dll);

void R_init_vgpr(void *dll) {
    R_init_vgpr_extendr(dll);
}
