// Fluxsync does what Flux's kustomize-controller does with the manifests on standard input, using the same libraries.
//
//	fluxsync apply    apply them, print what changed, and wait until they are healthy
//	fluxsync prune    delete them, and wait until they are gone
//	fluxsync status   print kstatus's verdict on each, with no cluster
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/fluxcd/cli-utils/pkg/kstatus/polling"
	"github.com/fluxcd/cli-utils/pkg/kstatus/status"
	"github.com/fluxcd/pkg/ssa"
	"github.com/fluxcd/pkg/ssa/utils"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
)

var patience = ssa.WaitOptions{Interval: 200 * time.Millisecond, Timeout: 2 * time.Minute, FailFast: true}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func connect() *ssa.ResourceManager {
	cluster := must(client.New(must(config.GetConfig()), client.Options{}))
	poller := polling.NewStatusPoller(cluster, cluster.RESTMapper(), polling.Options{})
	return ssa.NewResourceManager(cluster, poller, ssa.Owner{Field: "kustomize-controller", Group: "kustomize.toolkit.fluxcd.io"})
}

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: fluxsync apply | prune | status")
	}
	ctx, objects := context.Background(), must(utils.ReadObjects(os.Stdin))
	switch os.Args[1] {
	case "apply":
		manager := connect()
		changes := must(manager.ApplyAllStaged(ctx, objects, ssa.DefaultApplyOptions()))
		fmt.Println(changes)
		check(manager.WaitForSet(changes.ToObjMetadataSet(), patience))
	case "prune":
		manager := connect()
		must(manager.DeleteAll(ctx, objects, ssa.DefaultDeleteOptions()))
		check(manager.WaitForTermination(objects, patience))
	case "status":
		for _, object := range objects {
			fmt.Println(must(status.Compute(object)).Status)
		}
	default:
		log.Fatalf("unknown command %q", os.Args[1])
	}
}
