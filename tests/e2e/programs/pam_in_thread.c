/* Usage: pam_in_thread SERVICE USER PASSWORD. A thread logs in, has libpam unload the module, then exits. */
#include <pthread.h>
#include <security/pam_appl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int answer(int count, const struct pam_message **messages, struct pam_response **replies,
                  void *password) {
    (void)messages;
    *replies = calloc(count, sizeof **replies);
    for (int i = 0; i < count; i++)
        (*replies)[i].resp = strdup(password);
    return PAM_SUCCESS;
}

static void *log_in(void *arguments) {
    char **argv = arguments;
    struct pam_conv conversation = {answer, argv[3]};
    pam_handle_t *pam;
    if (pam_start(argv[1], argv[2], &conversation, &pam) == PAM_SUCCESS) {
        int status = pam_authenticate(pam, 0);
        puts(pam_strerror(pam, status));
        pam_end(pam, status);
    }
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t thread;
    return argc != 4 || pthread_create(&thread, NULL, log_in, argv) || pthread_join(thread, NULL);
}
