#include <setjmp.h>

#include <Rinternals.h>

// R looks for this symbol; calling into the Rust library also keeps the linker from dropping it.
void R_init_vgpr_extendr(void *dll);

void R_init_vgpr(void *dll) {
    R_init_vgpr_extendr(dll);
}

static SEXP check_and_call(void *call) {
    R_CheckUserInterrupt();
    return Rf_eval((SEXP) call, R_BaseEnv);
}

static void stop_jump(void *buffer, Rboolean is_jumping) {
    if (is_jumping) longjmp(*(jmp_buf *) buffer, 1);
}

// Lets R look for an interrupt or a time limit and evaluate `call`, under the caller's handlers. If R
// wants to leave, this returns 1 and `token` holds the jump. Rust cannot call setjmp, hence the C.
int vgpr_poll(SEXP call, SEXP token) {
    jmp_buf buffer;
    if (setjmp(buffer)) return 1;
    R_UnwindProtect(check_and_call, call, stop_jump, &buffer, token);
    return 0;
}
