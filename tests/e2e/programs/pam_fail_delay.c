/* Usage: pam_fail_delay SERVICE USER. Fails a login, and prints the microseconds that libpam would wait. */
#include <security/pam_appl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int answer_wrongly(int count, const struct pam_message **messages, struct pam_response **replies,
                          void *data) {
    (void)messages, (void)data;
    *replies = calloc(count, sizeof **replies);
    for (int i = 0; i < count; i++)
        (*replies)[i].resp = strdup("wrong");
    return PAM_SUCCESS;
}

static void print_delay(int status, unsigned microseconds, void *data) {
    (void)status, (void)data;
    printf("%u\n", microseconds);
}

int main(int argc, char **argv) {
    struct pam_conv conversation = {answer_wrongly, NULL};
    pam_handle_t *pam;
    if (argc != 3 || pam_start(argv[1], argv[2], &conversation, &pam) != PAM_SUCCESS)
        return 2;
    pam_set_item(pam, PAM_FAIL_DELAY, (const void *)print_delay);
    int status = pam_authenticate(pam, 0);
    pam_end(pam, status);
    return status == PAM_SUCCESS;
}
