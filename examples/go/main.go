// Decides, settles, and reads the usage stream and the ledger.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strconv"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	weirv1 "example/generated/weir/v1"
)

const key = "go-example"

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	address := "127.0.0.1:8081"
	if len(os.Args) > 1 {
		address = os.Args[1]
	}
	connection := must(grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials())))
	defer connection.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()

	weir := weirv1.NewWeirClient(connection)
	updates := must(weir.WatchUsage(ctx, &weirv1.WatchUsageRequest{Attributes: map[string]string{"api_key": key}}))
	must(updates.Recv()) // The first update says that watching has begun.

	attributes := map[string]string{"api_key": key, "endpoint": "/v1/candles", "rows_requested": "500"}
	decision := must(weir.Decide(ctx, &weirv1.DecideRequest{Domain: "credits", Attributes: attributes}))
	if !decision.Allowed {
		log.Fatal("refused: ", decision.Message)
	}
	fmt.Println("reserved", decision.Cost)

	measures := map[string]uint64{"rows": 100}
	report := &weirv1.SettleRequest{Domain: "credits", Receipt: decision.Receipt, Status: 200, Measures: measures}
	fmt.Println("settled", must(weir.Settle(ctx, report)).Cost)

	for settled := false; !settled; {
		for _, event := range must(updates.Recv()).Events {
			fmt.Println("event", event.Route, event.Cost)
			settled = settled || event.Settlement
		}
	}
	if token := os.Getenv("WEIR_ADMIN_TOKEN"); token != "" {
		readLedger(metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token), weir)
	}
}

// A real consumer keeps update.Cursor, starts from it next time, and skips ids that it has seen.
func readLedger(ctx context.Context, weir weirv1.WeirClient) {
	updates := must(weir.ReadLedger(ctx, &weirv1.ReadLedgerRequest{Domain: "credits", Cursor: ""}))
	credits := 0 // This plan's costs are whole numbers.
	for update, err := updates.Recv(); err != io.EOF; update, err = updates.Recv() {
		for _, record := range must(update, err).Records {
			if usage := record.GetUsage(); usage != nil {
				credits += must(strconv.Atoi(usage.Cost))
			}
		}
	}
	fmt.Println("ledger", credits)
}
